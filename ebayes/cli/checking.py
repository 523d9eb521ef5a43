"""The commands that check whether shrinking helps."""

from typing import Any

import ebayes as eb
from ebayes.cli.app import File, app, examples
from ebayes.cli.job import job
from ebayes.cli.options import DATA, METHOD, OUTPUT, SEED, Flags, flags

_ITEMS: Flags = {
    "item": (str, "COL", "For a row an item: the items' labels. Also give --unit and --passed."),
    "passed": (str, "COL", "1 if the unit passed the item, 0 if it failed."),
    "splits": (int, "N", "How many random splits; 20 by default."),
    "strict": (bool, "", "Test only tables whose expected cells are all above five."),
    **SEED,
}


@app.command(
    epilog=examples(
        "validate items.csv --unit unit --item item --category area --passed ok",
        "validate rat_tumors --seed 1",
    )
)
@flags(Data=DATA, Splits=_ITEMS, Method=METHOD, Output=OUTPUT)
def validate(file: File, **given: Any) -> None:
    """Fit one random half of the data, and see whether shrinking predicts the other better."""
    with job(file, given) as work:
        study = work.study
        options = study.point_options() | work.options("splits", "strict", "seed")
        if work.options("item", "passed"):
            table, named = study.table(), {**study.model, **work.options("item", "passed")}
            unused = named.keys() - {"unit", "item", "category", "passed"}
            if unused:
                raise eb.InputError(f"`{min(unused)}=` does not go with `item=`. Leave it out.")
            columns = {k: v if k == "passed" else table.labels(v) for k, v in named.items()}
            found = eb.validate(table.frame, **columns, **options)
        else:
            found = eb.validate(study.build(), **options)
        work.deliver_table("splits", found)
