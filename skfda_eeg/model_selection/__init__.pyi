from ._evaluation import ClassifierEvaluation as ClassifierEvaluation
from ._evaluation import evaluate_classifier as evaluate_classifier
from ._folds import SubjectKFold as SubjectKFold
