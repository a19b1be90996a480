from atomicity_rules.rule import Rule


class IrrevocableEffect(Rule):
    """Under JANUS, a task reached something that cannot be undone, and ran alone from there on.

    ## Why it matters
    I/O, waiting for another thread, and code that is not instrumented must never happen twice, nor for
    an attempt that is then retried. So the task first takes the commit lock and commits what it has done.
    It keeps that lock to its end, and no other task can commit meanwhile.

    ## Reported
        def task():
            log.info("compressing %s", name)
            archive[name] = zlib.compress(data)

    ## Instead
        def task():
            archive[name] = zlib.compress(data)
            log.info("compressed %s", name)

    For a call that may be repeated or made in vain, use `janus.pure(function)`. For a package written in
    Python, add it to `--atomicity-source`.

    ## Limits
    It is a note, and only a run with `--atomicity=janus` shows it. It names a task's first effect alone.
    Taking one of the program's locks is an effect too, unless `elide-locks` is on.
    """

    name = "irrevocable-effect"
    family = "janus"
