"""What one file says, with nothing resolved: small plain records that are cached by content."""

from __future__ import annotations

from dataclasses import dataclass, field

from atomicity_analyzer.refs import Ref
from atomicity_model.dependence import FOREVER as FOREVER
from atomicity_model.dependence import NO_DEPS as NO_DEPS
from atomicity_model.dependence import Argument as Argument
from atomicity_model.dependence import Attempt as Attempt
from atomicity_model.dependence import Context as Context
from atomicity_model.dependence import Deps as Deps
from atomicity_model.dependence import Event as Event
from atomicity_model.dependence import Formula as Formula
from atomicity_model.dependence import Guard as Guard
from atomicity_model.dependence import Op as Op
from atomicity_model.dependence import Parameter as Parameter
from atomicity_model.directives import Directive

MODULE_BODY = "<module>"
# Methods that run before an object is published, or once no one else has it.
CONSTRUCTORS = frozenset({"__init__", "__post_init__", "__attrs_post_init__", "__setstate__", "__del__"})
# The key of the ITERATE event that `copy.deepcopy` makes.
DEEP_COPY = "<deepcopy>"


@dataclass(slots=True, eq=False)
class Function:
    # Dotted within the module. A second definition of a name gets a suffix such as "#2".
    key: str
    line: int
    column: int
    end_line: int
    module: Module
    parent: Function | None = None
    owner: Class | None = None
    parameters: tuple[Parameter, ...] = ()
    decorators: tuple[Ref, ...] = ()
    returns: tuple[Ref, ...] = ()
    is_async: bool = False
    # "instance", "class" or "" : what the first parameter is bound to.
    binding: str = ""
    cells: frozenset[str] = frozenset()
    # Its name or docstring says that callers hold a lock.
    expects_lock: bool = False
    # Its docstring says that it is atomic or safe for threads.
    promises_safety: bool = False
    is_deprecated: bool = False
    events: list[Event] = field(default_factory=list)
    # What the annotation of a local, or a cast, says that a value is.
    typed: dict[Ref, tuple[Ref, ...]] = field(default_factory=dict)
    name: str = ""

    def __post_init__(self) -> None:
        self.name = self.key.rpartition(".")[2].partition("#")[0]

    @property
    def qualname(self) -> str:
        return ".".join(part.partition("#")[0] for part in self.key.split("."))

    @property
    def is_public(self) -> bool:
        name = self.name
        return self.parent is None and (name[0] not in "_<" or name.endswith("__")) and name != "lambda"

    @property
    def receiver(self) -> str:
        """The root that stands for `self` or `cls`, or ""."""
        return "p:" + self.parameters[0].name if self.binding else ""

    def binder(self, root: str) -> Function | None:
        """The function, this one or one around it, whose parameter or cell a root is."""
        function: Function | None = self
        name = root[2:]
        while function is not None:
            if name in function.cells if root[0] == "c" else any(p.name == name for p in function.parameters):
                return function
            function = function.parent
        return None

    def __repr__(self) -> str:
        return f"<function {self.module.path}:{self.key}>"


@dataclass(slots=True, eq=False)
class Class:
    key: str
    line: int
    end_line: int
    module: Module
    # The function in whose scope its bases and attributes are evaluated.
    scope: Function
    bases: tuple[Ref, ...] = ()
    decorators: tuple[Ref, ...] = ()
    # What the body binds or declares, by name. A definition is a `d:` ref.
    attributes: dict[str, list[Ref]] = field(default_factory=dict)
    # The line of each assignment in the body, and which names are only annotated there.
    lines: dict[str, int] = field(default_factory=dict)
    annotated: set[str] = field(default_factory=set)
    # What its docstring says of threads.
    promises_safety: bool = False
    denies_safety: bool = False

    @property
    def name(self) -> str:
        return self.key.rpartition(".")[2].partition("#")[0]

    def __repr__(self) -> str:
        return f"<class {self.module.path}:{self.key}>"


@dataclass(slots=True, eq=False)
class Module:
    # Set by whoever loads the facts, since two files may have the same content.
    path: str = ""
    # The path as messages should show it.
    label: str = ""
    name: str = ""
    line_count: int = 0
    functions: dict[str, Function] = field(default_factory=dict)
    classes: dict[str, Class] = field(default_factory=dict)
    # What imports and definitions bind at the top level. Assignments are events of the module's body.
    names: dict[str, list[Ref]] = field(default_factory=dict)
    star_imports: list[str] = field(default_factory=list)
    # `guarded-by`, `shared` and `single-threaded`, each with the line that it is about: 0 for the module.
    declarations: list[tuple[int, Directive]] = field(default_factory=list)

    # The functions by name, with the table from which that was worked out.
    index: tuple[object, dict[str, list[Function]]] = (None, {})

    def named(self, name: str) -> list[Function]:
        if self.index[0] is not self.functions:
            self.index = self.functions, {}
            for function in self.functions.values():
                self.index[1].setdefault(function.name, []).append(function)
        return self.index[1].get(name, [])

    @property
    def body(self) -> Function:
        return self.functions[MODULE_BODY]

    def __repr__(self) -> str:
        return f"<module {self.path}>"
