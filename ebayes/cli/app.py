"""The application that the commands attach to."""

from typing import Annotated

import typer

import ebayes as eb
from ebayes.io.studies import bundled

File = Annotated[
    str,
    typer.Argument(
        metavar="FILE",
        help="A table (CSV, xlsx, Parquet, JSON; - for standard input), a model file (.toml), "
        "a saved fit or a bundled study's name.",
    ),
]


def examples(*lines: str) -> str:
    return "\n\n".join(["Examples:", *(f"ebayes {line}" for line in lines)])


app = typer.Typer(
    help="Better estimates for many related things at once, by empirical Bayes.",
    epilog=examples(
        "fit rates.csv --estimate rate --se se --unit city",
        "compare toxoplasmosis --report report.html",
    )
    + f"\n\nBundled studies: {', '.join(bundled())}.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"ebayes {eb.__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Only carries --version."""
