"""Write down a release: its signatures, its answers and its pickles.

Run it from the project's root with that release installed, as
``python -m tests.release.record FOLDER``. A release's folder is never written again.
"""

import json
import lzma
import pickle
import sys
from pathlib import Path

from tests.release import cases


def write(path, mapping):
    lines = [f"{json.dumps(key)}: {json.dumps(x)}" for key, x in mapping.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()
    fits = {name: make() for name, make in cases.FITS.items()}
    fits["iv_hc1"].cqlr_test()  # so that one result is stored after use
    stored = {name: pickle.dumps(res) for name, res in fits.items()}
    products = cases.products(fits)
    stored |= {name: pickle.dumps(x) for name, x in products.items()}
    for name, content in stored.items():
        (folder / f"{name}.pickle.xz").write_bytes(lzma.compress(content))
    write(folder / "signatures.json", cases.signatures())
    write(folder / "answers.json", {n: cases.answers(n, x) for n, x in fits.items()})
    write(folder / "shown.json", {n: cases.shown(x) for n, x in products.items()})
