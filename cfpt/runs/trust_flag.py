"""`--trust`, apart from `consent`, which every command would otherwise wait to import."""

from argparse import ArgumentParser


def add_trust_flag(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--trust",
        action="append",
        default=[],
        metavar="NAMES",
        help="agree to run this code, which a run's folder names",
    )
