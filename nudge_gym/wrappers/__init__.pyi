from .continuing import ContinuingWrapper as ContinuingWrapper
from .nudged import NudgedRewardWrapper as NudgedRewardWrapper
from .statistics import GainStatistics as GainStatistics
from .vector import NudgedVectorWrapper as NudgedVectorWrapper
