"""Add the saved models that the current format version lacks. Existing ones are never rewritten."""

import json
from pathlib import Path

from kinds import NESTED, SPECS, TYPED, recorded_values, split

import bayespp as bpp
from bayespp.io.storage.records import FORMAT_VERSION


def main():
    folder = Path(__file__).parent / "saved_models" / f"v{FORMAT_VERSION}"
    folder.mkdir(exist_ok=True)
    record = folder / "quantiles.json"
    expected = json.loads(record.read_text()) if record.exists() else {}
    for name, spec in (SPECS | NESTED | TYPED).items():
        if name not in expected:
            train, test = split(name)
            fit = bpp.from_spec(spec).fit(train)
            fit.save(folder / f"{name}.bpp")
            test[:4].to_csv(folder / f"{name}.csv", index=False)
            expected[name] = recorded_values(fit.predict(test[:4])).tolist()
    record.write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main()
