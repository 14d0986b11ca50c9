"""One module per table or figure: saved results in, pictures out. Each has `draw(part, page)`.

The modules are in the checkout's top-level `experiments/`, and a wheel carries them here. That
folder has no `__init__.py`, so that an editable install never hides a user's package of that name.
"""

from pathlib import Path

if not Path(__file__).with_name("single.py").exists():
    __path__.append(str(Path(__file__).parents[3] / "experiments"))
