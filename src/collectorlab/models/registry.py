"""The registry of collector models, by name."""

from pathlib import Path

from collectorlab.errors import InputError, format_suggestion
from collectorlab.models.base import Model
from collectorlab.models.dynamic import Dynamic
from collectorlab.models.iso9806 import QuasiDynamic, Steady
from collectorlab.models.regression import Av2, Hw1, Hw2, Lm2
from collectorlab.schemas.fit import Fit, read_fit_file

MODELS: dict[str, Model] = {}


def register_model(model: Model) -> None:
    """Register a model under its `name`, for `fit`, `predict` and `load_fit`.

    Registering a class of the same name again, as a rerun notebook cell does, replaces the first.

    Parameters
    ----------
    model
        An instance of a subclass of `Model`.
    """
    if isinstance(model, type):
        raise InputError(f"Register an instance, as in register_model({model.__name__}()).")
    registered = MODELS.get(model.name)
    if registered and type(registered).__qualname__ != type(model).__qualname__:
        raise InputError(f"There is a model {model.name!r} already. Give yours another `name`.")
    MODELS[model.name] = model


register_model(Hw1())
register_model(Hw2())
register_model(Av2())
register_model(Lm2())
register_model(Steady())
register_model(QuasiDynamic())
register_model(Dynamic())


def get_model(name: str) -> Model:
    """Return the model registered as `name`."""
    if name not in MODELS:
        raise InputError(f"The model {name!r} is unknown. {format_suggestion(name, MODELS)}")
    return MODELS[name]


def get_model_for_fit(fitted: Fit, source_name: str = "The fit") -> Model:
    """Validate `fitted` and return its model. `source_name` prefixes the error message."""
    try:
        model = get_model(fitted.model)
        model.check(fitted)
    except InputError as error:
        raise InputError(f"{source_name}: {error}") from None
    return model


def load_fit(path: str | Path) -> Fit:
    """Read a saved fit, and check it against its model.

    Parameters
    ----------
    path
        A JSON file that `save_fit` or `collectorlab fit -o` wrote.

    Returns
    -------
    Fit
        The fit as it was saved.
    """
    fitted = read_fit_file(path)
    get_model_for_fit(fitted, str(path))
    return fitted
