from .agent import OptimalNudgingAgent as OptimalNudgingAgent
from .agent import RivalAgent as RivalAgent
from .learner import Finding as Finding
from .learner import InnerLearner as InnerLearner
from .learner import Learner as Learner
from .method import Phase as Phase
from .registry import register_method as register_method
