from ._adaptive import AdaptiveCARRClassifier as AdaptiveCARRClassifier
from ._adaptive import AdaptiveCARRRegressor as AdaptiveCARRRegressor
from ._carr import CARRGFLMClassifier as CARRGFLMClassifier
from ._carr import CARRGFLMRegressor as CARRGFLMRegressor
from ._multi_gflm import MultiGFLMClassifier as MultiGFLMClassifier
from ._trial_trend import TrialTrendModel as TrialTrendModel
