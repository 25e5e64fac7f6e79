import json
import re
from pathlib import Path

import pytest


def test_every_experiment_runs_and_the_page_holds_its_claims(run):
    result = json.loads(run("reproduce", "--quick", "--jobs=1", "--json").out)
    page, claims = Path(result["page"]).read_text(encoding="utf-8"), result["claims"]
    assert len(claims) == 7 and "far smaller" in page
    assert all(" | ".join(claim.values()) in page for own in claims.values() for claim in own)
    assert all(Path("nudge-gym-reproduce", name).exists() for name in re.findall(r"\((images/.*)\)", page))
    # These do not depend on the size of the run, and are known from exact arithmetic.
    assert [claim["ours"] for claim in claims["value-bound"][:3:2]] == ["151.7715", "5, 10 and 13 solves"]
    least_alpha = claims["triangles"][-1]
    assert float(least_alpha["ours"]) == pytest.approx(3 - 2 * 2**0.5, abs=1e-3)
    assert least_alpha["verdict"] == "not reproduced"


def test_one_experiment_does_not_overwrite_the_whole_page(run):
    code, out, _ = run("reproduce", "value-bound", "--out=.")
    assert code == 0 and "151.7715" in out
    assert [path.name for path in Path().glob("*.md")] == ["value-bound.md"]
