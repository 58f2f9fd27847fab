from ._hybrid import HybridPCA as HybridPCA
from ._hybrid_fit import ProductLevel as ProductLevel
from ._hybrid_multilevel import MultilevelHybridPCA as MultilevelHybridPCA
from ._marginal_mdpca import MarginalMDPCA as MarginalMDPCA
from ._multidim import MultiDimFPCA as MultiDimFPCA
from ._multidim_levels import MultiDimLevel as MultiDimLevel
