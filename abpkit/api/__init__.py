"""The public functions: one for each command."""

from abpkit.api.doctoring import doctor
from abpkit.api.evaluating import evaluate
from abpkit.api.filling import fill
from abpkit.api.inferring import infer
from abpkit.api.inspecting import info, load, plugins
from abpkit.api.results import Result, Samples
from abpkit.api.synthesizing import synthesize
from abpkit.api.trained import Model
from abpkit.api.training import train
from abpkit.api.wrapping import wrap
from abpkit.runtime.progress import Progress
from abpkit.validation.evaluation import Evaluation
