"""One call of a command: which call it is, and what it has been warned of."""

import contextlib
import contextvars
import copy
import hashlib
from collections.abc import Iterator
from typing import Any, NamedTuple

from typer.core import TyperCommand, TyperOption

from protovar_jax.alerts import Warned


class Invocation(NamedTuple):
    digest: str
    """Of the command and its options. It is the same when a call is repeated."""
    warned: Warned
    repeats: list[str]
    """For each option that takes one value and was given several, what became of them."""


current: contextvars.ContextVar[Invocation] = contextvars.ContextVar("invocation")


class Command(TyperCommand):
    """Typer alone keeps the last value of a repeated option, and says nothing of the others."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        typed, rest = list(args), super().parse_args(ctx, args)
        options = {key: value for key, value in ctx.params.items() if key != "progress"}
        digest = hashlib.sha256(repr((self.name, sorted(options.items()))).encode()).hexdigest()
        ctx.with_resource(_as_current(Invocation(digest[:16], Warned(), self._repeats(ctx, typed))))
        return rest

    def _repeats(self, context: Any, typed: list[str]) -> list[str]:
        keeping = copy.copy(self)
        keeping.params = [copy.copy(each) for each in self.params]
        single = [x for x in keeping.params if isinstance(x, TyperOption) and not x.multiple]
        for option in single:
            option.multiple = True
        values = keeping.make_parser(context).parse_args(typed)[0]
        return [
            _in_words(option, given)
            for option in single
            if len(set(given := values.get(str(option.name), ()))) > 1
        ]


def _in_words(option: TyperOption, values: list[Any]) -> str:
    def typed(value: Any) -> str:
        if option.is_flag:
            return (option.opts if value else option.secondary_opts)[0]
        return f"{option.opts[0]} {value}"

    dropped = dict.fromkeys(typed(value) for value in values if value != values[-1])
    return (
        f"{option.opts[0]} takes one value, so {typed(values[-1])} is used, and not "
        f"{' or '.join(dropped)}. Give it once."
    )


@contextlib.contextmanager
def _as_current(invocation: Invocation) -> Iterator[None]:
    token = current.set(invocation)
    try:
        yield
    finally:
        current.reset(token)
