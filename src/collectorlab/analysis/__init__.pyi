# The public names. Editors and mypy read this stub, and so does lazy_loader at run time.

from .ablation import drop_idle_samples as drop_idle_samples
from .ablation import estimate_daily_efficiency as estimate_daily_efficiency
from .ablation import flag_operation as flag_operation
from .ablation import score_predictions as score_predictions
from .ablation import tabulate_constants as tabulate_constants
from .ablation import tabulate_residuals as tabulate_residuals
