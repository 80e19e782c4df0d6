"""The choices about the model: the variables, the covariates, and the options under Advanced."""

from dataclasses import replace

import ipywidgets as w

from xspde.widgets.blocks import layout
from xspde.widgets.blocks.controls import CheckBox, Menu
from xspde.widgets.pages.controls import Choices
from xspde.widgets.work.options import OF_A_VARIABLE, OF_THE_MODEL, Option, words_for
from xspde.widgets.work.settings import LEFT_OPEN
from xspde.widgets.work.state import Workbench


class Variables(Choices):
    """The ticks of what is to be mapped, which two pages have."""

    def __init__(self, bench: Workbench) -> None:
        super().__init__(
            "Variables",
            "What is to be mapped",
            lambda names: bench.choose(replace(bench.settings, variables=names)),
        )
        self._bench = bench

    def follow(self) -> None:
        self.show(self._bench.data.variables, self._bench.settings.variables)


class OptionMenu(Menu):
    """One option of the model, or of the variable `name`. Its first entry leaves it open."""

    def __init__(self, bench: Workbench, option: Option, name: str | None = None) -> None:
        self._bench, self._option, self._name = bench, option, name
        self._values = {"Automatic" if option.choices else "None": LEFT_OPEN, **option.choices}
        if option.takes_column:
            columns = bench.data.companions
            self._values |= {f"Column {column}": column for column in columns if column != name}
        super().__init__(self._chosen, self._values, name=option.label, tip=option.tip)
        self.follow()

    def follow(self) -> None:
        settings, option = self._bench.settings, self._option
        value = settings.option(option.keyword, self._name)
        self.show(None if value is LEFT_OPEN else words_for(option, value) or f"Column {value}")
        self.disabled = not settings.applies(option, self._bench.data)

    def _chosen(self, words: str) -> None:
        settings, value = self._bench.settings, self._values[words]
        self._bench.choose(settings.with_option(self._option.keyword, value, self._name))


class ModelForm(w.VBox):
    """The controls that show and change the workbench's settings."""

    def __init__(self, bench: Workbench) -> None:
        self._bench = bench
        self.variables = Variables(bench)
        self.covariates = Choices(
            "Covariates",
            "What is known everywhere and helps to predict it, such as elevation",
            lambda names: bench.choose(replace(bench.settings, covariates=names)),
        )
        self.search = CheckBox(
            lambda search: bench.choose(replace(bench.settings, search=search)),
            "Let the data choose whatever is automatic",
            True,
            tip="Tries several models and keeps the best. Untick it for one quick fit with the "
            "usual defaults.",
        )
        self.menus = {option.keyword: OptionMenu(bench, option) for option in OF_THE_MODEL}
        self.variable_menus: dict[str, dict[str, OptionMenu]] = {}
        self._columns: list[str] = []
        self._variables_box = w.VBox()
        of_the_model = [layout.heading("The model"), layout.fields(*self.menus.values())]
        advanced = w.VBox([self.search, self._variables_box, *of_the_model])
        folder = w.Accordion([advanced], titles=["Advanced"])
        super().__init__([self.variables, self.covariates, folder])

    def follow(self) -> None:
        data, settings = self._bench.data, self._bench.settings
        self.variables.follow()
        self.covariates.show(data.possible_covariates, settings.covariates)
        self.search.show(settings.search)
        if (tuple(self.variable_menus), self._columns) != (settings.variables, data.companions):
            self._make_variable_menus()
        for menus in (self.menus, *self.variable_menus.values()):
            for menu in menus.values():
                menu.follow()

    def _make_variable_menus(self) -> None:
        bench = self._bench
        self._columns = bench.data.companions
        self.variable_menus = {
            name: {option.keyword: OptionMenu(bench, option, name) for option in OF_A_VARIABLE}
            for name in bench.settings.variables
        }
        boxes = [
            w.VBox([layout.heading(name), layout.fields(*menus.values())])
            for name, menus in self.variable_menus.items()
        ]
        layout.refill(self._variables_box, boxes)
