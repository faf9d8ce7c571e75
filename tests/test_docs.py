"""The manual's examples print what it shows, its links work, and its terms are explained."""

import inspect
import re

import pytest

import pmfi
from benchmarks.__main__ import TOPICS
from benchmarks.pages import PLACE
from tests.manual import PAGES, ROOT, list_examples, run_examples

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def read(name):
    return (ROOT / name).read_text("utf-8")


def without_digits(text):
    return re.sub(r"-?\d[\d.,]*(e-?\d+)?", "0", text)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if list_examples(read(page))], ids=lambda page: page.name
)
def test_examples_run_and_the_page_shows_their_output_and_plots(page, tmp_path):
    examples = list_examples(read(page))
    outputs = list(run_examples(examples, tmp_path))
    for (code, shown), printed in zip(examples, outputs, strict=True):
        kind, text = ("output", "") if shown is None else shown.groups()
        if kind == "output-varies":
            printed, text = without_digits(printed), without_digits(text)
        assert printed.split() == text.split(), code
    assert [x.name for x in tmp_path.glob("*.png") if f"images/{x.name})" not in read(page)] == []


@each_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", read(page)):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(path), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings
            ]


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if page.name not in ("glossary.md", "agreement.md")],
    ids=lambda page: page.name,
)
def test_each_abbreviation_is_spelled_out_where_the_page_first_uses_it(page):
    terms = dict(re.findall(r"^\| ([A-Z]{2,}) \| (.+?) \|", read("docs/glossary.md"), re.M))
    assert len(terms) > 10
    prose = re.sub(
        r"```.*?```|`[^`]*`|\]\([^)]*\)|\[|\*\*|^#[^\n]*", "", read(page), flags=re.S | re.M
    )
    prose, unexplained = " ".join(prose.split()), []
    for short, long in terms.items():
        first = re.search(rf"\b{short}\b", prose)
        if first and not prose[: first.start()].casefold().endswith(f"{long} (".casefold()):
            unexplained.append(short)
    assert unexplained == []


def test_the_contents_list_every_page_and_the_reference_every_public_name():
    contents, reference = read("docs/contents.md") + "(contents.md)", read("docs/api.md")
    assert [page.name for page in PAGES[1:] if f"({page.name})" not in contents] == []
    members = [name for kind in (pmfi.Fit, pmfi.Model) for name, _ in inspect.getmembers(kind)]
    public = [name for name in (*pmfi.__all__, *members) if not name.startswith("_")]
    assert [name for name in public if not re.search(rf"[`.]{name}\b", reference)] == []


def test_every_picture_is_shown():
    text = "".join(map(read, PAGES))
    assert [x.name for x in (ROOT / "docs" / "images").iterdir() if f"/{x.name})" not in text] == []


def test_only_the_page_on_upgrading_speaks_of_versions():
    assert [page.name for page in PAGES if re.search(r"(?<![\d.])0\.\d\.\d", read(page))] == [
        "upgrading.md"
    ]


def test_each_measured_figure_has_one_place_and_a_topic():
    places = [place for page in PAGES for place in PLACE.finditer(read(page))]
    names = [(place["topic"], place["name"]) for place in places]
    assert len(names) == len(set(names))
    assert {topic for topic, name in names if name == "run"} == {x for x, _ in names} == {*TOPICS}
    # Markdown would take a line that starts with a comment for the end of its paragraph.
    starts = [x for x in places if x.string[x.start() - 1] == "\n" and "\n" not in x["text"]]
    assert starts == []
