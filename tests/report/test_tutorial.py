import doctest
import re

from tests.report.pages import Page
from tests.support import ROOT, real_data

DECIMAL = re.compile(r"[-+]?\d+\.\d+")


class LastDigit(doctest.OutputChecker):
    """Lets a figure with two decimals round the other way."""

    def check_output(self, want, got, optionflags):
        pairs = zip(DECIMAL.findall(want), DECIMAL.findall(got), strict=True)
        same_words = DECIMAL.split(want) == DECIMAL.split(got)
        return same_words and all(abs(float(a) - float(b)) < 0.011 for a, b in pairs)


def test_the_tutorial_prints_what_it_says(tmp_path, monkeypatch):
    (tmp_path / "intel_lab.parquet").symlink_to(real_data("intel_lab/intel_lab.parquet"))
    (tmp_path / "nyc_flights").symlink_to(real_data("nyc_flights"))
    monkeypatch.chdir(tmp_path)
    text = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
    examples = doctest.DocTestParser().get_doctest(text, {}, "tutorial", "tutorial.md", 0)
    assert doctest.DocTestRunner(LastDigit(), verbose=False).run(examples).failed == 0
    listed = r"warning 18 2004-03-08 [-:\d to]+ · \d+ steps · [a-z ]+ temperature up to"
    assert re.search(listed, Page(tmp_path / "intel" / "report.html").text)
