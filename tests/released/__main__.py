"""`python -m tests.released RELEASE`: record the public surface of the importable edgetune."""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

import edgetune
from tests.released.recorder import record
from tests.released.surface import breaks, dumps


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.released", description=__doc__)
    parser.add_argument("release", help="its version or commit, which names the record")
    file = Path(__file__).with_name("records") / f"{parser.parse_args().release}.txt"
    if file.exists():
        parser.error(f"{file} exists, and a release's surface does not change")
    with TemporaryDirectory() as folder:
        surface = record(Path(folder))
    if errors := breaks(surface, surface):  # what could not be described
        parser.exit(1, "\n".join([*errors, ""]))
    file.write_text(dumps(surface), encoding="utf-8")
    print(f"Recorded {Path(edgetune.__file__).parent} in {file}")


if __name__ == "__main__":
    main()
