"""Real tools that patch, wrap or take over what we do too. Their tests keep their outcomes."""

import pytest

from bank import BANK

TYPED = BANK.replace("amount)", "amount: int)")


def assert_ran(finished, outcome):
    print(finished.output)
    assert outcome in finished.output and finished.report["problems"] == []


def test_import_hooks_keep_their_checks_and_we_ours(beside):
    conftest = """
        import beartype.claw, typeguard, wrapt

        # Installed after ours, and used at once.
        typeguard.install_import_hook("guarded")
        beartype.claw.beartype_package("typed")
        wrapt.register_post_import_hook(lambda module: setattr(module, "is_wrapped", True), "wrapped")
        import guarded
    """
    tests = """
        import beartype.roar, pytest, typeguard
        import decorated, guarded, typed, wrapped

        def test_checks():
            with pytest.raises(typeguard.TypeCheckError):
                guarded.Account().deposit("one")
            with pytest.raises(beartype.roar.BeartypeCallHintParamViolation):
                typed.Account().deposit("one")
            assert wrapped.is_wrapped and type(guarded.__loader__).__name__ == "TypeguardLoader"

        @pytest.mark.parametrize("module", [guarded, typed, wrapped])
        def test_race(module):
            module.deposit_twice()
    """
    decorated = TYPED.replace(
        "    class Account", "    import typeguard\n    @typeguard.typechecked\n    class Account"
    )
    files = dict.fromkeys(["guarded.py", "typed.py", "wrapped.py"], TYPED)
    everything = {**files, "conftest.py": conftest, "test_it.py": tests, "decorated.py": decorated}
    finished = beside(everything, "--atomicity=detect")
    assert_ran(finished, "4 passed")
    assert [(found["path"], found["line"]) for found in finished.findings] == [(name, 10) for name in files]
    assert "compiled it again" in finished.report["stats"]["left_out"]["decorated.py::Account.deposit"]

    # Nothing of ours is left in those tools' caches.
    plain = """
        def test_plain():
            assert "__atomicity__" not in {*vars(guarded), *vars(typed)}
    """
    assert "5 passed" in beside({"test_it.py": tests + plain}).output


CLOCKS = """
    import threading, time
    from time import time as now

    import bank, freezegun, time_machine

    def test_frozen():
        with freezegun.freeze_time("2001-09-09 01:46:40"):
            assert (bank.deposit_twice(), time.time()) == (2, 1e9)

    def test_travelling():
        seen = []
        with time_machine.travel(1e9, tick=False):
            thread = threading.Thread(target=lambda: seen.append(now()))
            thread.start()
            thread.join()
        assert time.time() > 1.5e9
        with time_machine.travel(2e9, tick=False):
            assert (seen, time.time()) == ([1e9], 2e9)
"""


def test_mama_enforces_under_a_frozen_clock(beside):
    finished = beside({"test_it.py": CLOCKS}, "--atomicity=mama")
    assert_ran(finished, "2 passed")
    assert finished.rules == ["lost-update"]


def test_schedules_leave_a_tests_date_alone(beside):
    finished = beside({"test_it.py": CLOCKS}, "--atomicity-explore=5")
    assert_ran(finished, "1 failed, 1 passed")
    [finding] = finished.findings
    assert (finding["tests"], "witnessed" in finding["evidence"]) == (["test_it.py::test_frozen"], True)


@pytest.mark.parametrize(
    ("plugin", "decorator"),
    [("rerunfailures", "pytest.mark.flaky(reruns=2)"), ("flaky", "__import__('flaky').flaky(max_runs=3)")],
)
def test_a_flaky_test_is_run_again_and_a_witness_is_not(beside, plugin, decorator):
    tests = f"""
        import bank, pytest

        tries = []

        @{decorator}
        def test_flaky():
            tries.append("flaky")
            assert len(tries) > 2

        def test_broken():
            tries.append("broken")
            assert tries.count("broken") > 1

        @{decorator}
        def test_race():
            assert bank.deposit_twice() == 2
    """
    finished = beside({"test_it.py": tests}, "--atomicity-explore=5", plugins=[plugin])
    assert_ran(finished, "2 failed, 1 passed")
    assert "FAILED test_it.py::test_flaky" not in finished.output
    assert (finished.rules, finished.report["stats"]["tests"]) == (["lost-update"], 3)


def test_a_forked_test_stays_out_of_the_process_and_is_observed(beside):
    tests = """
        import os, bank, pytest

        PYTEST = os.getpid()

        @pytest.mark.forked
        def test_forked():
            bank.deposit_twice()
            assert os.getpid() != PYTEST
    """
    # The plugin cannot marshal the reports of the newest pytest, with us or without.
    conftest = """
        def pytest_configure():
            import pytest_forked

            def serialize(report, original=pytest_forked.serialize_report):
                fields = original(report)
                fields.pop("_id", None)
                return {**fields, "nodeid": report.nodeid}

            pytest_forked.serialize_report = serialize
    """
    files = {"test_it.py": tests, "conftest.py": conftest}
    finished = beside(files, "--atomicity-explore=5", plugins=["pytest_forked", "randomly"])
    assert_ran(finished, "1 passed")
    assert finished.rules == ["lost-update"] and "not under controlled schedules" in finished.output


@pytest.mark.parametrize(
    ("library", "call", "options"),
    [
        ("gevent.monkey", "patch_all", ["--atomicity=mama"]),
        ("eventlet", "monkey_patch", ["--atomicity-explore=5", "--atomicity-threads=2"]),
    ],
)
def test_we_step_aside_for_green_threads(beside, library, call, options):
    files = {
        "conftest.py": f"import {library}\n{library}.{call}()\n",
        "test_it.py": "import bank\ndef test_it():\n    assert bank.deposit_twice() == 1\n",
    }
    finished = beside(files, *options)
    assert_ran(finished, "1 passed")
    assert (finished.status, finished.findings) == (0, [])
    assert "has replaced threads with greenlets, which atomicity cannot follow" in finished.output
    assert list(finished.report["stats"]["unobserved_tests"]) == ["test_it.py::test_it"]


def test_a_fake_file_system_and_a_guarded_loop_see_nothing_of_ours(beside):
    tests = """
        import asyncio, os
        import bank, blockbuster

        def test_fake_files(fs):
            before = os.listdir("/")
            import late
            assert (late.deposit_twice(), os.listdir("/")) == (2, before)

        def test_loop():
            async def main():
                account = bank.Account()
                await asyncio.gather(*(asyncio.to_thread(account.withdraw, 1) for _ in range(2)))
                account.withdraw(1)
                return account.balance

            with blockbuster.blockbuster_ctx():
                assert asyncio.run(main()) == -3
    """
    finished = beside({"test_it.py": tests, "late.py": BANK}, "--atomicity=mama", plugins=["fakefs"])
    assert_ran(finished, "2 passed")
    assert [(found["rule"], found["path"]) for found in finished.findings] == [("lost-update", "late.py")]


def test_pytest_django_leaves_out_only_the_tests_that_use_it(beside):
    tests = """
        import bank, django.test, pytest

        account = bank.Account()

        def test_ordinary():
            account.deposit(1)

        @pytest.mark.django_db
        def test_database(): ...

        def test_settings(settings): ...

        class Case(django.test.SimpleTestCase):
            def test_case(self): ...
    """
    site = "SECRET_KEY = 'test'\nDATABASES = {'default': {'ENGINE': 'django.db.backends.sqlite3'}}\n"
    files = {"test_it.py": tests, "site_settings.py": site}
    finished = beside(files, "--atomicity-threads=2", "--ds=site_settings", plugins=["django"])
    assert_ran(finished, "4 passed")
    threads = finished.report["stats"]["threads"]
    assert (finished.rules, threads["tests"], len(threads["left_out"])) == (["lost-update"], 1, 3)
