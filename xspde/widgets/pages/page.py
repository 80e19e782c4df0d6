"""What every step of the workbench has."""

from collections.abc import Sequence

import ipywidgets as w
import traitlets

from xspde.widgets.blocks.charts import ChartView
from xspde.widgets.blocks.latest import Latest
from xspde.widgets.blocks.maps import Map
from xspde.widgets.blocks.notice import Notice
from xspde.widgets.messages import error_text
from xspde.widgets.work.job import Results
from xspde.widgets.work.state import Workbench
from xspde.widgets.work.wording import in_words


class Page(w.VBox):
    """One step, which shows the workbench, sends it the user's acts, and holds no choice itself.

    A subclass places `notice` among its children, and lists any others in `_notices`. `status`
    says what the page is busy with.
    """

    status = traitlets.Unicode()

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        self.notice = Notice()
        self._bench = bench
        self._notices = [self.notice]
        self._latest = Latest(self._fail)
        self._causes: tuple[object, ...] | None = None

    @property
    def message(self) -> str:
        """All that the page's notices say."""
        return "\n".join(notice.text for notice in self._notices if notice.text)

    def show(self) -> None:
        """Catch up with the workbench. This follows every act while the page is open."""

    def refresh(self, was_closed: bool) -> None:
        """Call `show`, and tell of any error. A page that was closed takes nothing as known."""
        if was_closed:
            self._causes = None
        try:
            self.show()
        except Exception as error:  # nothing else would ever show it
            self._fail(error)

    def views(self) -> Sequence[Map | ChartView]:
        """The page's maps and charts, up to date, for a viewer that cannot run widgets."""
        return []

    @property
    def _results(self) -> Results:
        assert self._bench.shown is not None, "the page opens only with a fit"
        return self._bench.shown

    def _is_new(self, *causes: object) -> bool:
        """Whether the causes of the page's slow work have changed since the last call."""
        is_new, self._causes = causes != self._causes, causes
        return is_new

    def _clear(self) -> None:
        self.status = ""
        self.notice.say()
        self.notice.remark([])

    def _fail(self, error: Exception) -> None:
        self.status = ""
        self.notice.say(in_words(error_text(error)), kind="error")
