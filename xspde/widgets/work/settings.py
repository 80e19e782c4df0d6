"""The choices about the model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TypeVar

from xspde.widgets.data.columns import likely_variables
from xspde.widgets.data.recipe import Prepared
from xspde.widgets.work.options import BY_KEYWORD, SD_FOLLOWS_COVARIATES, Option, words_for

Key = TypeVar("Key")
LEFT_OPEN = object()  # the value of an option that is left out of the call


@dataclass(frozen=True)
class Settings:
    """The ticked columns, and the options of `fit`. With `search`, `autofit` chooses the others.

    Options that do not apply just now are kept, such as those of a variable that is unticked.
    """

    variables: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    search: bool = True
    of_the_model: Mapping[str, object] = field(default_factory=dict)
    of_a_variable: Mapping[tuple[str, str], object] = field(default_factory=dict)  # keyword, name

    def option(self, keyword: str, name: str | None = None) -> object:
        """The value of an option of the model, or of one variable."""
        if name is None:
            return self.of_the_model.get(keyword, LEFT_OPEN)
        return self.of_a_variable.get((keyword, name), LEFT_OPEN)

    def with_option(self, keyword: str, value: object, name: str | None = None) -> Settings:
        if name is None:
            return replace(self, of_the_model=_chosen({**self.of_the_model, keyword: value}))
        return replace(self, of_a_variable=_chosen({**self.of_a_variable, (keyword, name): value}))

    def applies(self, option: Option, data: Prepared) -> bool:
        """Whether an option of the model has a meaning with these data and ticks."""
        if option.needs == "times":
            return data.has_replicates
        if option.needs == "variables":
            return len(self.variables) > 1
        return option.keyword != "mean" or not self.covariates

    def in_force(self, data: Prepared) -> Settings:
        """The settings without the options that do not apply."""
        return replace(
            self,
            of_the_model={
                keyword: value
                for keyword, value in self.of_the_model.items()
                if self.applies(BY_KEYWORD[keyword], data)
            },
            of_a_variable={k: v for k, v in self.of_a_variable.items() if k[1] in self.variables},
        )

    def for_data(self, data: Prepared) -> Settings:
        """The settings without columns that the data lack, or new ones if no variable stays."""
        variables = tuple(name for name in self.variables if name in data.variables)
        if not variables:
            return Settings(tuple(likely_variables(data.ds, data.variables)))
        return replace(
            self,
            variables=variables,
            covariates=tuple(name for name in self.covariates if name in data.possible_covariates),
            of_a_variable={
                key: value
                for key, value in self.of_a_variable.items()
                if words_for(BY_KEYWORD[key[0]], value) or value in data.companions
            },
        )

    @property
    def keywords(self) -> dict[str, object]:
        """The keywords of `fit` that the user has set."""
        by_keyword: dict[str, dict[str, object]] = {}
        for (keyword, name), value in self.of_a_variable.items():
            by_keyword.setdefault(keyword, {})[name] = value
        keywords = {**by_keyword, **self.of_the_model}
        if self.covariates:
            keywords["mean"] = list(self.covariates)
        if keywords.get("varying") == SD_FOLLOWS_COVARIATES:
            keywords["varying"] = {"sd": list(self.covariates)}
        return keywords

    def describe(self) -> str:
        """The settings in a few words, for a list of fits."""
        parts = ["automatic" if self.search else "no search"]
        if self.covariates:
            parts.append(f"on {', '.join(self.covariates)}")
        parts += [_choice(keyword, value) for keyword, value in self.of_the_model.items()]
        for (keyword, name), value in self.of_a_variable.items():
            parts.append(f"{_choice(keyword, value)} for {name}")
        return "; ".join(parts)


def _choice(keyword: str, value: object) -> str:
    option = BY_KEYWORD[keyword]
    return f"{option.label}: {words_for(option, value) or value}"


def _chosen(options: Mapping[Key, object]) -> dict[Key, object]:
    return {key: value for key, value in options.items() if value is not LEFT_OPEN}
