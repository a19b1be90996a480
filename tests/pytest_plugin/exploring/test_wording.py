"""What a witnessed finding says, where the detector alone would have said less."""

from programs import run_pytest, write

LABELS = """
    import itertools
    from concurrent.futures import ThreadPoolExecutor

    numbers, labels = itertools.count(), {}

    def must_be_first(number):
        assert number == 0

    def label(key):
        if key not in labels:
            labels[key] = tuple(map(str, itertools.islice(numbers, 1)))
        must_be_first(int(labels[key][0]))

    def test_label():
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(label, "aa"))
"""


def test_a_refuted_note_is_reworded_and_the_job_that_raised_is_named(tmp_path):
    [finding] = run_pytest(write(tmp_path, {"test_it.py": LABELS}), "--atomicity-explore=50").findings

    assert finding["severity"] == "error"
    assert finding["message"].startswith("another thread can change `test_it.labels` between")
    assert finding["witness"][-1]["task"].startswith("job ")
