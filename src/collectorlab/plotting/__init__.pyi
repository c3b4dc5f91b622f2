# The public names. Editors and mypy read this stub, and so does lazy_loader at run time.

from .schematics import draw_node_chain as draw_node_chain
from .schematics import draw_ohio_rig as draw_ohio_rig
from .schematics import draw_rankine_plant as draw_rankine_plant
from .schematics import draw_trough_section as draw_trough_section
from .schematics import draw_tucson_rig as draw_tucson_rig
