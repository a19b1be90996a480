"""The files of a small project with one lost update, for tests that run the plugin or `atomicity run`."""

BANK = """
    import threading
    import time

    class Account:
        def __init__(self):
            self.balance = 0
            self._lock = threading.Lock()

        def deposit(self, amount):
            balance = self.balance
            time.sleep(0.02)
            self.balance = balance + amount

        def withdraw(self, amount):
            with self._lock:
                self.balance -= amount

    def deposit_twice():
        account = Account()
        threads = [threading.Thread(target=account.deposit, args=(1,)) for _ in range(2)]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        return account.balance
"""
TESTS = """
    from bank import deposit_twice

    def test_deposits():
        assert deposit_twice() == 2
"""
PROJECT = {"pyproject.toml": "", "bank.py": BANK, "test_bank.py": TESTS}
