"""python -m benchmarks.speed [PAGE.md | CASE ...]: write the page, or print some of its rows."""

import os
import platform
import shutil
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

from benchmarks.speed import (
    compiling,
    counts,
    families,
    imported,
    inference,
    levels,
    maps,
    normal,
    peers,
    sampling,
    shapes,
    tables,
    vectors,
    waits,
)
from benchmarks.speed.timing import in_fresh_process, results

MODULES = (
    normal,
    counts,
    shapes,
    vectors,
    levels,
    families,
    inference,
    maps,
    imported,
    peers,
    sampling,
    tables,
    waits,
    compiling,
)
CASES = {
    f"{module.__name__.rpartition('.')[2]}.{case.__name__}": case
    for module in MODULES
    for case in module.CASES
}
PACKAGES = ("ebayes", "numpy", "scipy", "pandas", "numba", "pymc", "nutpie", "pymare", "bambi")
PACKAGES += ("glmm", "gpboost")
R_VERSIONS = """
cat(paste("R", getRversion()), sapply(c("metafor", "VGAM", "mixsqp", "lme4", "glmmTMB", "ordinal",
    "limma"),
    function(name) paste(name, packageVersion(name))),
    basename(extSoftVersion()["BLAS"]), sep = ", ")
"""
START, END = "<!-- measured -->\n", "<!-- end of measured -->\n"


def machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(": ")[2] for line in lines if line.startswith("model name"))
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 1e9
    return (
        f"{next(names, platform.machine())}, {os.cpu_count()} cores, {memory:.0f} GB, "
        f"{platform.system()}. Python {platform.python_version()}, "
        + ", ".join(f"{name} {version(name)}" for name in PACKAGES)
        + f"; {subprocess.check_output(['Rscript', '-e', R_VERSIONS], text=True).strip()}."
    )


def rows(names):
    for name in names:
        for result in in_fresh_process(results, CASES[name]):
            print(result.row(), flush=True)
            yield result.row()


def main(arguments):
    if not shutil.which("Rscript"):
        sys.exit(
            "The peers need R. On Debian: apt install r-cran-{metafor,vgam,mixsqp,lme4,glmmtmb} "
            "r-cran-ordinal r-bioc-limma"
        )
    if not arguments[0].endswith(".md"):
        list(rows(arguments))
        return
    heading = "| Case | Peer | Ours, s | Peer, s | Ratio | Our peak, MB | Target |\n" + "|---" * 7
    measured = "\n".join([machine(), "", heading + "|", *rows(CASES), ""])
    page = Path(arguments[0])
    before, rest = page.read_text(encoding="utf-8").split(START)
    page.write_text(before + START + measured + END + rest.split(END)[1], encoding="utf-8")


if __name__ == "__main__":
    main(sys.argv[1:] or list(CASES))
