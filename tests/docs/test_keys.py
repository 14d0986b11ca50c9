"""docs/keys.md lists exactly the real keys, and the docs' commands use no others.

A *scope* is where a key exists: "" for the top level, or a choice such as "env=logs".
"""

import pkgutil
import re
from collections import defaultdict
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, get_args, get_origin

import pytest
from omegaconf import OmegaConf
from pydantic import BaseModel

import cfpt

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCED = re.compile(r"^ *(`{3,})[^\n]*\n(.*?)^ *\1", re.MULTILINE | re.DOTALL)
NO_DEFAULT = "no default"


class Key(NamedTuple):
    default: Any
    is_mapping: bool = False  # The user names the keys under it, as in env.target.options.


def load(path):
    return OmegaConf.to_container(OmegaConf.load(path))


def options(group):
    return {path.stem: load(path) for path in sorted((ROOT / "conf" / group).glob("*.yaml"))}


def keys_of_yaml(config, prefix=""):
    keys = {}
    for name, value in config.items():
        if isinstance(value, dict) and value:
            keys |= keys_of_yaml(value, f"{prefix}{name}.")
        else:
            keys[prefix + name] = Key(value)
    return keys


def takes_mapping(annotation):
    is_mapping = annotation in (Any, dict) or get_origin(annotation) is dict
    return is_mapping or any(map(takes_mapping, get_args(annotation)))


def keys_of_class(kind, prefix, instance=None):
    keys = {}
    for name, field in kind.model_fields.items():
        if field.exclude:  # It holds a Python object, such as a DataFrame.
            continue
        key = prefix + (field.alias or name)
        own = None if field.is_required() else field.get_default(call_default_factory=True)
        default = getattr(instance, name, own)
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            keys |= keys_of_class(field.annotation, f"{key}.", default)
        else:
            keys[key] = Key(default, takes_mapping(field.annotation))
    return keys


def overlaid(fields, written):
    """The YAML's value is the default wherever it gives one."""
    return fields | {
        name: fields.get(name, key)._replace(default=key.default) for name, key in written.items()
    }


def experiment_keys():
    keys = {}
    for config in options("experiment").values():
        names = [name for name in config["experiment"] if name != "parts"]
        for part in config["experiment"].get("parts", {}).values():
            names += [f"parts.PART.{name}" for name in part]
        keys |= {f"experiment.{name}": Key(NO_DEFAULT, is_mapping=True) for name in names}
    return keys


@cache
def real_keys():
    """By scope, then by name."""
    config = load(ROOT / "conf" / "config.yaml")
    del config["hydra"]
    for choice in config.pop("defaults"):
        if isinstance(choice, dict):
            config |= {group: name for group, name in choice.items() if "hydra/" not in group}
    hparams = options("hparams")
    for weights in [*hparams.values(), hparams[config["hparams"]]]:
        config |= weights

    scopes, shared = {}, keys_of_class(cfpt.Evaluation, "evaluation.")
    for group in ("env", "baseline"):
        for name, written in options(group).items():
            fields = keys_of_class(pkgutil.resolve_name(written.pop("_target_")), f"{group}.")
            for key in list(fields):  # A method's `planning` is the top-level group of that name.
                if group == "baseline" and isinstance(config.get(key.split(".")[1]), dict):
                    shared[key.removeprefix("baseline.")] = fields.pop(key)
            scopes[f"{group}={name}"] = overlaid(fields, keys_of_yaml(written, f"{group}."))
    return scopes | {"": overlaid(shared, keys_of_yaml(config)) | experiment_keys()}


def code_in(text):
    return re.findall(r"`([^`]+)`", text)


def table_rows(text):
    """Each row by its columns' names, with the scope that its heading or a parent heading names."""
    scopes, columns = {}, None
    for line in FENCED.sub("", text).splitlines():
        cells = [cell.strip() for cell in line.strip("|").split("|")]
        if heading := re.match(r"(#+) .*?(?:`(env=\w+)`|$)", line):
            level = len(heading[1])
            scopes = {above: scope for above, scope in scopes.items() if above < level}
            scopes[level] = heading[2] or ""
        if not line.startswith("|"):
            columns = None
        elif columns is None:
            columns = cells
        elif not cells[0].startswith("-"):
            yield max(scopes.values()), dict(zip(columns, cells, strict=True))


@cache
def listed_keys():
    """The defaults in keys.md, by scope and name."""
    listed = {}
    for scope, row in table_rows((ROOT / "docs" / "keys.md").read_text(encoding="utf-8")):
        default = NO_DEFAULT
        if "Default" in row:
            default = OmegaConf.to_container(OmegaConf.create(f"x: {row['Default'].strip('`')}"))
            default = default["x"]
        for name in code_in(row["Key"]):
            scopes = [f"baseline={each}" for each in code_in(row.get("Methods", ""))] or [scope]
            if row.get("Methods") == "all others":
                scopes = [each for each in scopes_of("baseline") if (each, name) not in listed]
            for each in scopes:
                assert (each, name) not in listed, f"keys.md lists {name} twice for {each!r}"
                listed[each, name] = default
    return listed


def scopes_of(group):
    return [scope for scope in real_keys() if scope.startswith(f"{group}=")]


def real_defaults():
    return {
        (scope, name): key.default
        for scope, keys in real_keys().items()
        for name, key in keys.items()
    }


def comparable(value):
    """A tuple equals a list and 0 equals 0.0, but 0 is not false."""
    if isinstance(value, list | tuple):
        return [comparable(each) for each in value]
    return isinstance(value, bool), value


def test_every_real_key_is_listed():
    assert sorted(real_defaults().keys() - listed_keys().keys()) == []


def test_every_listed_key_is_real():
    assert sorted(listed_keys().keys() - real_defaults().keys()) == []


def test_listed_defaults_are_the_real_ones():
    real = real_defaults()
    wrong = {
        key: f"listed as {default!r}, but is {real[key]!r}"
        for key, default in listed_keys().items()
        if key in real and comparable(default) != comparable(real[key])
    }
    assert wrong == {}


def commands(page):
    """The words after `cfpt`, in code blocks and in inline code."""
    lines = [" ".join(span.split()) for span in code_in(FENCED.sub("", page))]
    for _, block in FENCED.findall(page):
        lines += block.replace("\\\n", " ").splitlines()
    for line in lines:
        words = None
        for word in re.findall(r"""(?:'[^']*'|"[^"]*"|\S)+""", line):
            if words is None:
                words = [] if word == "cfpt" else None
            elif word in ("&&", "||", "|", ";") or word.startswith("#"):
                yield words
                words = None
            else:
                words.append(re.sub("['\"]", "", word))
        if words:
            yield words


def own_fields(page):
    """The annotated fields of the classes that a page defines."""
    blocks = "\n".join(block for _, block in FENCED.findall(page))
    bodies = re.findall(r"^class \w+\(.*\n((?:(?: .*)?\n)*)", blocks, re.MULTILINE)
    return re.findall(r"^    (\w+): ", "".join(bodies), re.MULTILINE)


def keys_under(group, words, given, page):
    """The keys of the environments or methods that a command chooses, or may choose."""
    chosen = given[group] or [real_keys()[""][group].default]
    if group == "env" and words[0] in ("check", "export"):
        chosen = ["logs"]
    scopes = [f"{group}={name}" for name in chosen]
    keys = {f"{group}._target_": Key(None), "baseline.name": Key(None)}
    is_from_file = words[0] == "rerun" or given["experiment"] or "--config" in " ".join(words)
    is_custom = given[f"{group}._target_"] or not set(scopes) <= real_keys().keys()
    if is_custom or (is_from_file and not given[group]):
        scopes = scopes_of(group)
        keys |= {f"{group}.{name}": Key(None, is_mapping=True) for name in own_fields(page)}
    for scope in scopes:
        keys |= real_keys()[scope]
    return keys


def is_among(name, keys):
    name = re.sub(r"^experiment\.parts\.[^.]+", "experiment.parts.PART", name)
    return any(
        f"{real}.".startswith(f"{name}.") or (key.is_mapping and name.startswith(f"{real}."))
        for real, key in keys.items()
    )


def unknown_keys(page):
    unknown = []
    for words in filter(None, commands(page)):
        given = defaultdict(list)
        for word in words:
            if override := re.fullmatch(r"[+~]*(\w[\w./@-]*)=(.*)", word):
                given[override[1]] += override[2].split(",")
        # `key=value` is how the docs write any key.
        names = [name for name in given if not re.match(r"hydra[./]|key$", name)]
        keys = real_keys()[""].copy()
        for group in ("env", "baseline"):
            keys |= keys_under(group, words, given, page)
        unknown += [name for name in names if not is_among(name, keys)]
    return unknown


@pytest.mark.parametrize("path", PAGES, ids=lambda path: str(path.relative_to(ROOT)))
def test_commands_name_real_keys(path):
    assert unknown_keys(path.read_text(encoding="utf-8")) == []


OWN_CLASS = "```python\nclass Mine(cfpt.Method):\n    depth: int = 2\n```\n"


@pytest.mark.parametrize(
    ("page", "unknown"),
    [
        ("Run `cfpt seeds=2\nsedes=3`.", ["sedes"]),
        ("```bash\ncd a && cfpt -m w=0,1 \\\n  'lamda=range(0,1)'  # x=1\n```", ["lamda"]),
        ('`cfpt check a.csv "env.columns.state=[a b]" env.noise=1`', ["env.noise"]),
        ("`cfpt env=tabular env.horizon=5 env.instance=2`", ["env.instance"]),
        ("`cfpt baseline.penalty=1 seeds.first=1`", ["baseline.penalty", "seeds.first"]),
        ("`cfpt rerun DIR env.instance=2 env.instanse=2`", ["env.instanse"]),
        ("`cfpt env=gymnasium env.target.options.success_rate=0.4`", []),
        ("`cfpt hydra/launcher=joblib hydra.run.dir=a key=value`", []),
        (OWN_CLASS + "`cfpt baseline=mine baseline.depth=3 baseline.dept=3`", ["baseline.dept"]),
        (OWN_CLASS + "`cfpt baseline=cfpt baseline.depth=3`", ["baseline.depth"]),
    ],
)
def test_a_wrong_key_in_a_command_is_found(page, unknown):
    assert unknown_keys(page) == unknown
