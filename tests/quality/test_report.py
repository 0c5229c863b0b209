"""The report opens with what needs attention, and users' text stays text."""

import re
from html.parser import HTMLParser

from mne_realign.quality._agreement import Agreement
from mne_realign.quality._record import Finding, Quality
from mne_realign.viz._run_report import RunReport, write_run_report

MARKUP = "<img src=x onerror=alert(1)>"


class Page(HTMLParser):
    """The visible text of a report's body, without its table of contents."""

    def __init__(self, fname):
        super().__init__()
        self.texts, self.attributes = [], []
        html = fname.read_text(encoding="utf-8")
        self.feed(html[html.index('id="content"') :])
        self.text = re.sub(r"\s+", " ", " ".join(self.texts))

    def handle_starttag(self, tag, attrs):
        self.attributes += attrs

    def handle_data(self, data):
        self.texts.append(data)


def quality(verdict, reason="", warnings=()):
    finding = Finding("Movement", "31.0 mm", "25 mm", verdict, reason)
    return Quality((finding,), {"movement_mm": 31.0}, warnings=warnings)


def test_one_run_opens_with_its_verdict_and_warnings(tmp_path):
    run = RunReport("a_raw.fif", quality("check", "Too far.", ("Careful.",)))
    write_run_report(tmp_path / "r.html", "Realignment", [run], overwrite=False)
    assert re.search(
        "Verdict: check Too far. Warnings Careful. .* Movement 31.0 mm 25 mm check",
        Page(tmp_path / "r.html").text,
    )


def test_a_study_opens_with_its_failed_and_doubtful_runs(tmp_path):
    runs = [
        RunReport("sound", quality("good", warnings=(f"Warned {MARKUP}",))),
        RunReport(MARKUP, quality("check", f"Look {MARKUP}"), facts={MARKUP: MARKUP}),
        RunReport("spoiled", quality("bad", "Far too far.")),
        RunReport("spoiled", failure=f"Unreadable {MARKUP}"),
        RunReport("room"),
    ]
    agreements = {MARKUP: Agreement(0.8, 0.9, 0.92, (0.9, 0.9), "evoked")}
    fname = tmp_path / "r.html"
    write_run_report(fname, "Study", runs, agreements=agreements, overwrite=False)
    page = Page(fname)
    first, rest = page.text.split("Did it help?", 1)
    assert "5 runs: 1 failed, 1 bad, 1 to check, 1 good, 1 not judged" in first
    assert re.search("failed spoiled Unreadable .* Far too far. check .* Look", first)
    assert "sound" not in first
    assert "2 evoked 0.800 0.900 0.920 Realignment helped: it closed 83%" in rest
    assert f"Warned {MARKUP}" in rest
    assert "spoiled (2)" in rest
    assert "onerror" not in dict(page.attributes)
    assert MARKUP not in fname.read_text(encoding="utf-8")
    links = {to for name, to in page.attributes if name == "href" and "#run-" in to}
    assert len(links) == 5
    assert links <= {f"#{value}" for name, value in page.attributes if name == "id"}
