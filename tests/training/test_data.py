import codecs
import gzip
import json
import pickle
import random

import datasets
import pyarrow
import pyarrow.feather
import pyarrow.parquet
import pytest

from tepo_trainer import Problem, load_problems
from tepo_trainer.data import audit

CLEAN = [Problem("Café, “2” + 2?\nShow work.", "025"), Problem("2^53 + 1", "9007199254740993")]
CSV = 'problem,answer\n"Café, “2” + 2?\nShow work.",025\n2^53 + 1,9007199254740993\n'
ROWS = [{"problem": problem.prompt, "answer": problem.answer} for problem in CLEAN]
JSONL = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in ROWS)


def delimited(mark):
    return CSV.replace(",answer", mark + "answer").replace('",', '"' + mark).replace("1,9", f"1{mark}9")


def saved(folder, name, content):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


AS_PEOPLE_SAVE = {
    "clean.csv": CSV,
    "bom.csv": CSV.encode("utf-8-sig"),
    "utf16.tsv": delimited("\t").encode("utf-16"),
    "utf16-unmarked.csv": CSV.encode("utf-16-le"),
    "crlf.csv": CSV.replace("\n", "\r\n"),
    "cr.csv": CSV.replace("\n", "\r"),
    "semicolons.csv": "sep=;\n" + delimited(";"),
    "headers.CSV": CSV.replace("problem,answer", " PROBLEM , Final Answer "),
    "title.csv": "Problem, set 3\n\n,\n" + CSV,
    "empty-rows.csv": CSV.replace("025\n", "025,,\n\n , \n") + "\n\n",
    "clean.jsonl": JSONL,
    "bom.jsonl": codecs.BOM_UTF8 + JSONL.replace("}\n", "}\r\n\r\n").encode(),
    "numbers.jsonl": JSONL.replace('"9007199254740993"', "9007199254740993"),
    "lines.json": JSONL,
    "list.json": json.dumps(ROWS, indent=2).encode("utf-16"),
    "wrapped.json": json.dumps({"name": "set 3", "data": ROWS}),
    "pandas.json": json.dumps({key: {n: row[key] for n, row in enumerate(ROWS)} for key in ROWS[0]}),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", AS_PEOPLE_SAVE)
def test_a_file_as_people_save_it_reads_like_a_clean_one(tmp_path, name):
    assert load_problems(saved(tmp_path, name, AS_PEOPLE_SAVE[name])) == CLEAN


def test_a_western_code_page_is_read_and_named(tmp_path):
    text = "Café: “2” \u00d7 3°"
    with pytest.warns(match="not Unicode, and was read as cp1252"):
        assert load_problems(saved(tmp_path, "a.csv", f"problem,answer\n{text},1".encode("cp1252"))) == [
            Problem(text, "1")
        ]


@pytest.mark.parametrize(
    ("encoding", "text"),
    [
        ("cp1251", "Найдите сумму всех натуральных чисел от одного до ста"),
        ("gbk", "求所有满足条件的正整数的和并且说明理由。已知三角形的面积等于十"),
    ],
)
def test_another_code_page_must_be_named(tmp_path, encoding, text):
    path = saved(tmp_path, "a.csv", f"problem,answer\n{text},1\n".encode(encoding))
    with pytest.raises(ValueError, match="set encoding"):
        load_problems(path)
    assert load_problems(path, encoding=encoding) == [Problem(text, "1")]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("text", ["€5", "√2 \u00d7 3", "2\u22121", "✓✗★☆"])
def test_utf_8_is_never_taken_for_a_code_page(tmp_path, text):
    assert load_problems(saved(tmp_path, "a.csv", f"problem,answer\n{text},1\n")) == [Problem(text, "1")]


@pytest.mark.parametrize(
    ("row", "answer"),
    [
        ('{"question": "q", "answer": 142.0, "solution": null}', "142.0"),
        ('{"question": "q", "answer": 0}', "0"),
        ('{"question": "q", "problem": "q", "answer": %s}' % ("9" * 5000), "9" * 5000),
        ('{"question": "q", "answer": "3 + 4 = 7\\n#### 7"}', "7"),
        ('{"question": "q", "final_answer": ["$1$,$2$"], "solution": ["long"]}', "$1$,$2$"),
        ('{"problem": "q", "solution": "So \\\\boxed{\\\\frac{1}{2}} cm"}', r"\frac{1}{2}"),
    ],
    ids=["float", "zero", "long", "gsm8k", "list", "box"],
)
def test_the_usual_layouts_give_the_answer_as_exact_text(tmp_path, row, answer):
    assert load_problems(saved(tmp_path, "a.jsonl", row)) == [Problem("q", answer)]


GOLDS = [
    ("solution", "<answer>3</answer>", "3"),
    ("solution", "<think>It is not \\boxed{2}.\nSo:</think> <answer> B </answer>", "B"),
    ("answer", "<ANSWER>\\boxed{x+1}</ANSWER>", "x+1"),
    ("answer", '["42"]', "42"),
    ("ground_truth", "['\\\\frac{1}{2}']", "\\frac{1}{2}"),
    ("answer", "[1, 2]", "[1, 2]"),
    ("solution", "So \\boxed{42}.\n#### Check\n6 times 7 is 42.", "42"),
    ("solution", "#### Step 1\nAdd them: \\boxed{5}", "5"),
    ("answer", "So \\boxed{9}.\n#### Verification", "9"),
    ("solution", "#### 1\nAdd.\n#### 2\nSo \\boxed{8}.", "8"),
    ("answer", "6 * 7 = 42 #### 42 apples", "42 apples"),
    ("answer", "3 + 4 = 7\n#### 7\nThe answer is: 7", "7"),
    ("solution", "Half is \frac{1}{2}, so \\boxed{4}.", "4"),
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("column", "cell", "answer"), GOLDS)
def test_the_gold_is_found_inside_its_cell(tmp_path, column, cell, answer):
    (problem,) = load_problems(saved(tmp_path, "a.jsonl", json.dumps({"problem": "q", column: cell})))
    assert problem.answer == answer


@pytest.mark.parametrize("cell", ["6 times 7 gives 42.", "The answer is 42.", "Tom has 42 apples left in the end"])
def test_a_gold_that_is_a_sentence_is_shown(tmp_path, cell):
    with pytest.warns(match=f"line 1: the gold answer '{cell}' is a sentence"):
        load_problems(saved(tmp_path, "a.jsonl", json.dumps({"problem": "q", "solution": cell})))


@pytest.mark.parametrize("column", ["answer", "solution"])
@pytest.mark.parametrize("cell", [r"\frac{1}{2}", r"\boxed{7}", r"2\times 3", r"x\neq 0", r"\rho", r"5\text{ cm}"])
def test_one_backslash_in_json_is_refused_with_its_escape(tmp_path, column, cell):
    escape = cell[cell.index("\\") + 1]
    path = saved(tmp_path, "a.jsonl", f'{{"problem": "q", "{column}": "{cell}"}}')
    with pytest.raises(ValueError, match=rf"line 1: .* so its \\{escape} was read as an escape"):
        load_problems(path)
    (mended,) = load_problems(path, mend_backslashes=True)
    assert mended.answer == ("7" if column == "solution" and "boxed" in cell else cell)


def test_verls_layout_keeps_its_messages(tmp_path):
    messages = [{"role": "system", "content": "Be brief."}, {"role": "user", "content": "1+1"}]
    table = pyarrow.Table.from_pylist([{"prompt": messages, "reward_model": {"ground_truth": 2**53 + 1}}])
    pyarrow.parquet.write_table(table, tmp_path / "a.parquet")
    assert load_problems(tmp_path / "a.parquet") == [Problem("Be brief.\n\n1+1", "9007199254740993", messages)]


TURNS = [{"from": "system", "value": "s"}, {"from": "Human ", "value": "u"}]


@pytest.mark.parametrize(
    "row",
    [
        {"prompt": TURNS, "answer": 7},
        {"conversations": TURNS, "answer": 7},
        [*TURNS, {"from": "assistant", "ground_truth": {"value": "7"}}],
    ],
)
def test_turns_with_from_and_value_are_chat_messages(tmp_path, row):
    messages = [{"role": "system", "content": "s"}, {"role": "user", "content": "u"}]
    assert load_problems(saved(tmp_path, "a.json", json.dumps([row, row]))) == [Problem("s\n\nu", "7", messages)] * 2


def test_empty_answers_are_left_out_and_counted_only_when_asked(tmp_path):
    path = saved(tmp_path, "a.csv", 'problem,answer,solution\na,1,\nb,,"Long\nworking"\nc, ,\n')
    with pytest.raises(ValueError, match=r"line 3.*skip_empty_answers=true"):
        load_problems(path)
    with pytest.warns(UserWarning, match="left out 2 problems with no answer, the first at line 3"):
        assert load_problems(path, skip_empty_answers=True) == [Problem("a", "1")]


@pytest.mark.parametrize("name", ["Total", "GRAND TOTAL:", "Sum"])
def test_a_last_row_that_is_a_total_is_pointed_out(tmp_path, name):
    with pytest.warns(UserWarning, match="looks like a total"):
        load_problems(saved(tmp_path, "a.csv", f"{CSV}{name},9876\n"))


def test_options_name_other_columns(tmp_path):
    path = saved(tmp_path, "a.jsonl", '{"Task": "q", "problem": "no", "key": {"value": 3}}')
    assert load_problems(path, prompt_column="task", answer_column="key.value") == [Problem("q", "3")]


def test_a_data_set_loads_by_name_and_split(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "cache")
    monkeypatch.setattr(datasets.config, "HF_HUB_OFFLINE", True)
    (folder := tmp_path / "owner/sums").mkdir(parents=True)
    for split, rows in {"train": ROWS, "test": ROWS[:1]}.items():
        pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), folder / f"{split}.parquet")
    assert load_problems("owner/sums:train") == CLEAN and load_problems("owner/sums:default:test") == CLEAN[:1]
    with pytest.raises(ValueError, match="has the splits train, test"):
        load_problems("owner/sums")
    with pytest.raises(ValueError, match="has no split dev; it has 'train', 'test'"):
        load_problems("owner/sums:dev")


def test_a_data_set_saved_by_datasets_loads(tmp_path):
    data = datasets.Dataset.from_list(ROWS)
    data.save_to_disk(tmp_path / "shards", num_shards=2)
    datasets.DatasetDict(train=data).save_to_disk(tmp_path / "one")
    datasets.DatasetDict(train=data, test=data).save_to_disk(tmp_path / "two")
    pyarrow.feather.write_feather(data.data.table, tmp_path / "a.feather")
    for name in ("shards", "one", "two/test", "one/train/data-00000-of-00001.arrow", "a.feather"):
        assert load_problems(tmp_path / name) == CLEAN
    with pytest.raises(ValueError, match=r"has the splits \(test, train\)"):
        load_problems(tmp_path / "two")
    with pytest.raises(ValueError, match="is a folder; name a file"):
        load_problems(tmp_path)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.jsonl", json.dumps({"problem": "q", "answer": ["0.5", "\\frac12"]})),
        ("a.csv", 'problem,answer\nq,"[""0.5"", ""\\\\frac12""]"'),
        ("python.csv", "problem,answer\nq,\"['0.5', '\\\\frac12']\""),
    ],
)
def test_an_answer_that_is_a_list_is_pointed_out_and_a_member_can_be_chosen(tmp_path, name, content):
    path = saved(tmp_path, name, content)
    with pytest.warns(match=r"needs all its parts.*answer_column=answer\.0"):
        load_problems(path)
    assert [load_problems(path, answer_column=f"answer.{n}")[0].answer for n in (0, 1)] == ["0.5", r"\frac12"]


BROKEN = {
    "rows.pkl": (pickle.dumps(ROWS), "neither Unicode"),
    "rows.csv.gz": (gzip.compress(CSV.encode()), "unpack it"),
    "noise.bin": (random.Random(0).randbytes(2000), "neither Unicode"),
    "cut.arrow": (b"\xff\xff\xff\xff and no more", "not a whole Arrow"),
    "no-answer.csv": ("problem,answer\na,1\nb,\n", "line 3: the answer is missing"),
    "no-header.csv": ("a,1\n", "add a header"),
    "unquoted.csv": ("problem,answer\nIs 1, 2 prime,no\n", "line 2: 3 cells under 2 names"),
    "open-quote.csv": ('problem,answer\na,1\n"b,2\nc,3\n', "line 3: unexpected end"),
    "twice.csv": ("problem,answer,answer\na,1,2\n", "line 1: two columns"),
    "two-prompts.csv": ("problem,question,answer\na,b,1\n", "line 2: 'problem' and 'question' differ"),
    "two-answers.csv": ("problem,gold,answer\na,1,12\n", "line 2: 'answer' and 'gold' differ"),
    "damaged.csv": ("problem,answer\né é é,1\n".encode() + b"\xff,2\n", "line 3: this is not utf_8"),
    "one-bad-byte.csv": (
        "problem,answer\nZürich is a city in which country,2\n".encode() + b"\xff,2",
        "line 3: this is not",
    ),
    "long.csv": ("problem,answer\n" + "x" * 200_000 + ",1\n", "line 2: 'problem' has 200,000 characters"),
    "empty.csv": ("", "holds no problems"),
    "lfs.parquet": ("version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 9\n", "a Git LFS pointer"),
    "fenced.jsonl": (f"```json\n{JSONL}```\n", "a Markdown code fence"),
    "speaker.jsonl": ('{"prompt": [{"from": "humna", "value": "a"}], "answer": 1}', "line 1: a turn is from 'humna'"),
    "book.xlsx": (b"PK\3\4\x14\0" + random.Random(0).randbytes(500), "save it as CSV"),
    "cut.parquet": (b"PAR1 and no more", "not a whole Parquet"),
    "cut.jsonl": (JSONL + '{"problem": "a', "line 3, column 13: not JSON"),
    "null.jsonl": (JSONL + '{"problem": "a", "answer": NaN}', "line 3: the answer is missing"),
    "twice.jsonl": ('{"problem": "a", "answer": 1, "answer": 2}', "line 1: the key 'answer' has two values"),
    "deep.json": ("[" * 100_000, "line 1: maximum recursion"),
    "words.json": ('["a"]', "row 1: 'a' is not an object"),
    "surrogate.jsonl": ('{"problem": "\\ud800", "answer": 1}', "line 1: 'problem' holds"),
    "answered.jsonl": ('{"messages": [{"role": "assistant", "content": "1"}], "answer": 1}', "give the answer away"),
}


@pytest.mark.parametrize("name", BROKEN)
def test_a_broken_file_is_refused_with_its_name_row_and_cause(tmp_path, name):
    content, cause = BROKEN[name]
    with pytest.raises(ValueError, match=f"{name}.*{cause}"):
        load_problems(saved(tmp_path, name, content))


def test_a_missing_file_is_not_sought_on_the_hub():
    with pytest.raises(ValueError, match="does not exist"):
        load_problems("data/missing.csv")


@pytest.mark.parametrize(("answer", "doubt"), [("9,0072E+15", "rounded"), ("3,5", "decimal comma")])
def test_a_number_that_a_spreadsheet_may_have_changed_is_pointed_out(tmp_path, answer, doubt):
    with pytest.warns(match=f"line 2.*{doubt}"):
        assert load_problems(saved(tmp_path, "a.csv", f"problem;answer\nq;{answer}\n"))[0].answer == answer


def test_repeats_collapse_and_conflicts_are_set_apart():
    problems = [Problem(*pair) for pair in [("a", "025"), ("b", "1"), ("a", "25.0"), ("b", "2"), ("c", "x")]]
    assert audit.distinct(problems) == ([problems[0], problems[4]], [[problems[1], problems[3]]])


def test_overlap_sees_through_instructions_and_white_space():
    shared = "How many primes lie between one hundred and two hundred?"
    train = [Problem(f"Solve the following problem, and show all steps. {text}", "1") for text in (shared, "11+1=")]
    held_out = [Problem(text, "1") for text in (shared.replace(" ", "\n"), "1+1=", "11+1=", "Another problem")]
    assert audit.overlap(train, held_out) == 2


@pytest.mark.parametrize("column", ["images", "Image", "image_path", "decoded_image", "image_1"])
def test_a_column_of_images_is_named(tmp_path, column):
    rows = [
        {"prompt": "1+1", "answer": "2", column: []},
        {"prompt": "<image> How many?", "answer": "3", column: ["a.png"]},
    ]
    (tmp_path / "a.json").write_text(json.dumps(rows))
    with pytest.warns(UserWarning, match=f"will not see '{column}', since tepo reads only text") as caught:
        assert len(load_problems(tmp_path / "a.json")) == 2
    assert len(caught) == 1


def test_an_image_in_a_message_is_refused_as_one(tmp_path):
    content = [{"type": "image_url", "image_url": {"url": "a.png"}}, {"type": "text", "text": "How many?"}]
    (tmp_path / "a.json").write_text(json.dumps([{"prompt": [{"role": "user", "content": content}], "answer": "3"}]))
    with pytest.raises(ValueError, match="has an image, but tepo reads only text"):
        load_problems(tmp_path / "a.json")
