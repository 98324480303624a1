"""Where each kind of name may be used."""

from .._language.expression import TIME, names_in
from .._language.statements import RULE, Event, Prior, Statement, Value, expressions_of, fired_name
from .structure import START_TIME, Structure


def _check_fixed(structure: Structure) -> None:
    inputs = (statement.name for statement in structure.table_inputs)
    lets = (let.name for let in structure.lets)
    varying = {TIME, *lets, *inputs, *structure.varying}
    fixed: list[Value | Prior] = [*structure.derived, *structure.priors]
    for statement in fixed:
        for name in varying.intersection(names_in(*statement.expressions)):
            raise statement.error(
                f"'{statement.name}' is fixed at the start, so it cannot use '{name}', which "
                f"varies. For a quantity that varies, write 'let {statement.name} = ...'.",
                name,
            )
    for prior in structure.priors:
        if prior.name == START_TIME:
            raise prior.error("t0 cannot have a prior. Put priors on the starts instead.")


def _check_channels(structure: Structure) -> None:
    for channel in structure.channels:
        if channel.kind == RULE and not structure.signed[structure.index[channel.products[0][0]]]:
            raise channel.error(
                f"{channel.products[0][0]} is in a reaction, so it cannot also have a rate rule."
            )
        for species, coefficient in channel.products:
            if not structure.is_constant(coefficient):
                fix = "It may use only parameters. Is a + missing?"
                raise channel.error(
                    f"The coefficient of {species} varies with state or time. {fix}", species
                )


def _check_firings(structure: Structure) -> None:
    counts = set(map(fired_name, structure.counted_reactions))
    dynamics: list[Statement] = [*structure.channels, *structure.events]
    for statement in dynamics if counts else ():
        for name in counts & structure.inputs(*statement.expressions):
            raise statement.error(
                f"'{name}' depends on when the system is observed, so no rate or event can use it. "
                f"For a running total, add a product to that reaction."
            )


def _computed_names(structure: Structure) -> set[str]:
    """Those whose values no column can give."""
    lets = (let.name for let in structure.lets)
    return {*structure.species, *lets, *(prior.name for prior in structure.priors)}


def _check_inputs(structure: Structure) -> None:
    taken = _computed_names(structure)
    for statement in structure.table_inputs:
        if statement.name in taken:
            raise statement.error(
                f"'{statement.name}' follows a column, so it cannot also be a species or a 'let', "
                f"have a prior or be set by an event. Rename one.",
                statement.name,
            )


def _check_doses(structure: Structure, event: Event) -> None:
    name = event.column
    assert name is not None
    if name in _computed_names(structure):
        raise event.error(
            f"'{name}' is a column of doses, so it cannot also be a species or a 'let', or have a "
            f"prior. Rename one.",
            name,
        )
    if event.priority is not None and name in names_in(event.priority):
        raise event.error(f"A priority cannot use the dose '{name}'.")
    others = (each for each in structure.statements if not isinstance(each, Event))
    other_events = (each for each in structure.events if each.column != name)
    is_input = any(statement.name == name for statement in structure.table_inputs)
    if name in names_in(*expressions_of(others, other_events)) and not is_input:
        raise event.error(
            f"'{name}' has a value only as a dose is given, so nothing else can use it. To keep "
            f"it, set a parameter in the event: 'last = {name}'.",
            name,
        )


def _check_steady(structure: Structure) -> None:
    if (steady := structure.steady) is None:
        return
    inputs = {statement.name for statement in structure.table_inputs}
    if steady.since is not None:
        if not structure.is_constant(steady.since):
            raise steady.error("The time after 'from' may use only parameters.")
        if inputs or structure.dose_columns or structure.counted_reactions:
            raise steady.error("'start steady from' takes no input, given or fired. Remove 'from'.")
    for name, value in steady.settings:
        if name not in {*structure.parameters, *structure.species, *inputs}:
            raise steady.error(
                f"'start steady with' can set a parameter, an input or a start, but not '{name}'.",
                name,
            )
        if not structure.is_constant(value):
            raise steady.error(f"The value of '{name}' at rest may use only parameters.", name)


def check_roles(structure: Structure) -> None:
    _check_fixed(structure)
    _check_channels(structure)
    _check_firings(structure)
    _check_inputs(structure)
    _check_steady(structure)
    for event in structure.events:
        if event.column is not None:
            _check_doses(structure, event)
        if event.schedule is not None and not structure.is_constant(*event.schedule):
            raise event.error(
                "A schedule may use only parameters that no event sets. For times that change, "
                "write 'when t >= due: ..., due = due + period'."
            )
