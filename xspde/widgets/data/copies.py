"""Copies of the notebook's objects, from which a script can start in a fresh kernel."""

import pickle
from functools import cached_property
from pathlib import Path

from IPython import get_ipython

from xspde.widgets.data import files
from xspde.widgets.script import PANDAS, Script


class SavedCopy:
    """An object that was given to a widget. It is saved only when someone reads the code.

    It is pickled, because no other format keeps every table, Dataset and shape as it is.
    """

    def __init__(self, value: object, name: str) -> None:
        self._value = value
        self._name = name

    def script(self, into: str) -> Script:
        """The Python that loads the copy into a variable."""

        def line() -> str:
            path = self._path.as_posix()
            return f"{into} = pd.read_pickle({path!r})  # a copy of what the widget was given"

        return Script().then(line, needs=[PANDAS])

    @cached_property
    def _path(self) -> Path:
        name = f"{files.safe_name(self._name)}.pickle"
        return files.keep({name: pickle.dumps(self._value)}, files.UPLOADS) / name


def name_in_notebook(value: object) -> str | None:
    """A variable of the notebook that holds this very object."""
    shell = get_ipython()
    variables = {} if shell is None else dict(shell.user_ns)
    # IPython keeps outputs under names that begin with an underscore, and reuses them.
    names = (name for name, held in variables.items() if held is value)
    return next((name for name in names if name.isidentifier() and not name.startswith("_")), None)
