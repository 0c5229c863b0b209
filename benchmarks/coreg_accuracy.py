"""The coregistration with a convex hull, and with SAM's score, beside the default.

The scenes are those of coreg_guard.py that have the strongest data.
"""

import coreg_guard as guard
import numpy as np
from _results import save_table

N_SCENES = 4
VARIANTS = {
    "BEM or inner skull": {},
    "A convex hull": {"conductor": "hull"},
    "SAM's score, with the BEM": {"method": "sam"},
}


def main():
    rows = [guard.run(guard.SEED, case) for case in range(guard.N_OWN)]
    cases = np.argsort([row["snr"] * row["minutes"] for row in rows])[-N_SCENES:]
    lines = []
    for name, options in VARIANTS.items():
        print(name)
        rows = [
            guard.show(guard.run(guard.SEED, int(case), **options)) for case in cases
        ]
        ends = [row["search"] for row in rows]
        column = guard.describe(rows)
        lines.append(
            [
                name,
                f"{np.median(ends):.1f} mm",
                f"{max(ends):.1f} mm",
                f"{column['Corrected']} of {len(rows)}",
                column["Harmed"],
            ]
        )
    save_table("coreg_accuracy", ["", "Median", "Worst", "Corrected", "Harmed"], lines)


if __name__ == "__main__":
    main()
