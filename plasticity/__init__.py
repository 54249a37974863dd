"""Error pathways, learning rules and optimisers, as Brian2 equation strings."""

from .backpropagation import BP, DFA, FA, RBP
from .equilibrium_propagation import HEP, HEP_REAL
from .nudging import LEAST_CONTROL, PREDICTIVE_CODING
from .objectives import CROSS_ENTROPY, SQUARED_ERROR, Loss
from .optimisers import ADAM, SGD, Optimiser
from .rtrl import EPROP
from .rule import Rule

RULES = {rule.name: rule for rule in (BP, FA, DFA, RBP, HEP, HEP_REAL, PREDICTIVE_CODING, LEAST_CONTROL)}

__all__ = [
    "ADAM",
    "BP",
    "CROSS_ENTROPY",
    "DFA",
    "EPROP",
    "FA",
    "HEP",
    "HEP_REAL",
    "LEAST_CONTROL",
    "PREDICTIVE_CODING",
    "RBP",
    "RULES",
    "SGD",
    "SQUARED_ERROR",
    "Loss",
    "Optimiser",
    "Rule",
]
