"""Put the benchmarks' results into the manual: python -m benchmarks.publish FILE ...

NAME.md replaces what stands between <!-- NAME --> and <!-- end --> in a page, and NAME.png replaces
images/NAME.png. A table's verdict goes to the cell that ends in <!-- verdict: NAME -->. The pages
hold their tables themselves, so that they can be read without being built. The machine is described
once, at <!-- machine -->, and a table keeps only what differs from that.
"""

import argparse
import re
import shutil
from pathlib import Path

MANUAL = Path(__file__).parents[1] / "doc"
_VERDICT = re.compile(r"\n\n\*\*The claim holds in (\d+) of (\d+) cases\.\*\*")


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


def _without_known_machine(text: str, manual: Path) -> str:
    page = (manual / "benchmarks.md").read_text(encoding="utf-8")
    described = page.partition("<!-- machine -->")[2].partition("<!-- end -->")[0].strip()
    for sentence in re.split(r"(?<=\.) ", described):
        text = re.sub(rf"{re.escape(sentence)} ?", "", text)
    return text


def publish(file: Path, manual: Path = MANUAL) -> None:
    if file.suffix == ".png" and (manual / "images" / file.name).exists():
        shutil.copyfile(file, manual / "images" / file.name)
        return
    for path in manual.glob("*.md") if file.suffix == ".md" else ():
        if f"<!-- {file.stem} -->\n" in (page := path.read_text(encoding="utf-8")):
            text = file.read_text(encoding="utf-8")
            text = text if file.stem == "machine" else _without_known_machine(text, manual)
            path.write_text(_with_table(page, file.stem, text), encoding="utf-8")
            return
    raise ValueError(f"The manual has no place for {file.name}.")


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
