"""Put the benchmarks' results into the manual: python -m benchmarks.publish FILE ...

NAME.md replaces what stands between <!-- NAME --> and <!-- end --> in a page, and NAME.png replaces
images/NAME.png. A table's verdict goes to the cell that ends in <!-- verdict: NAME -->. The pages
hold their tables themselves, so that they can be read without being built. The machine is described
once, at <!-- machine -->, by the file that was published last.
"""

import argparse
import re
import shutil
from pathlib import Path

MANUAL = Path(__file__).parents[1] / "doc"
_VERDICT = re.compile(r"\n\n\*\*The claim holds in (\d+) of (\d+) cases\.\*\*")
_MACHINE = re.compile(r"^.*, \d+ cores, .*\. Python .*?\d\.(?: |$)", re.M)


def _verdict(held: int, tested: int) -> str:
    words = "Holds" if held == tested else "Mixed" if 4 * held > tested else "Fails"
    return f"**{words}**: {held} of {tested} cases"


def _with_table(page: str, name: str, text: str) -> str:
    counts = _VERDICT.search(text)
    verdict = _verdict(*map(int, counts.groups())) if counts else "Not tested"
    cell = rf"[^|]*(?=<!-- verdict: {re.escape(name)} -->)"
    page = re.sub(rf"(?<=\|){cell}", f" {verdict} ", page)
    before, opening, rest = page.partition(f"<!-- {name} -->\n")
    body = _VERDICT.sub("", text).strip()
    return f"{before}{opening}\n{body}\n\n{rest[rest.index('<!-- end -->') :]}"


def _place(name: str, text: str, manual: Path) -> bool:
    for path in manual.glob("*.md"):
        if f"<!-- {name} -->\n" in (page := path.read_text(encoding="utf-8")):
            path.write_text(_with_table(page, name, text), encoding="utf-8")
            return True
    return False


def publish(file: Path, manual: Path = MANUAL) -> None:
    if file.suffix == ".png" and (manual / "images" / file.name).exists():
        shutil.copyfile(file, manual / "images" / file.name)
        return
    text = file.read_text(encoding="utf-8") if file.suffix == ".md" else None
    if text is None or not _place(file.stem, _MACHINE.sub("", text), manual):
        raise ValueError(f"The manual has no place for {file.name}.")
    if machine := _MACHINE.search(text):
        _place("machine", machine[0], manual)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.publish", description=__doc__)
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE")
    for file in parser.parse_args(argv).files:
        try:
            publish(file)
        except (OSError, ValueError) as error:
            parser.error(str(error))


if __name__ == "__main__":
    main()
