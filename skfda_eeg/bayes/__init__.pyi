from ._factor_fit import FactorDraws as FactorDraws
from ._fpca import BayesFPCA as BayesFPCA
from ._longitudinal import BayesLongFPCA as BayesLongFPCA
from ._region import BayesRegionRegressor as BayesRegionRegressor
