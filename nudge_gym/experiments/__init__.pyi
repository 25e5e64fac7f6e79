from .comparison.entry import compare as compare
from .heat_map import plot_policy as plot_policy
from .parameter_sweep import sweep as sweep
from .solution_page import write_report as write_report
