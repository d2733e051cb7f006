"""Add the saved models that the current format version lacks. Existing ones are never rewritten."""

import json
from pathlib import Path

from kinds import LEVELS, NESTED, SPECS, split

import bayespp as bpp
from bayespp.io.storage.records import FORMAT_VERSION


def main():
    folder = Path(__file__).parent / "saved_models" / f"v{FORMAT_VERSION}"
    folder.mkdir(exist_ok=True)
    record = folder / "quantiles.json"
    expected = json.loads(record.read_text()) if record.exists() else {}
    for name, spec in (SPECS | NESTED).items():
        if name not in expected:
            train, test = split(name)
            fit = bpp.from_spec(spec).fit(train)
            fit.save(folder / f"{name}.bpp")
            test[:4].to_csv(folder / f"{name}.csv", index=False)
            expected[name] = fit.predict(test[:4]).quantile(LEVELS).tolist()
    record.write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main()
