"""A program written against the first release's public names. `stored/released-1/numbers.npz` has what it gave then."""

import numpy as np
from brian2 import StateMonitor, ms, second

from networks import ActorCritic, Circuit, FeedforwardNetwork, LagMeter, MemoryNetwork, RecurrentNetwork
from neuron_models import ADAPTIVE, LEAKY, PRESYNAPTIC, PROSPECTIVE, SODIUM, NeuronModel, Spread
from plasticity import ADAM, BP, CROSS_ENTROPY, DFA, FA, HEP, HEP_REAL, LEAST_CONTROL, PREDICTIVE_CODING, SGD

WAVES = {"input_equations": "r = sin(9*t/second + i) : 1", "output_equations": "y = cos(7*t/second + i)**2 : 1"}
FAST = PROSPECTIVE.with_parameters(tau=30 * ms)
SATURATING = NeuronModel("du/dt = (f - u + 5*tanh(f - a))/tau : 1\nda/dt = (f - a)/(4*ms) : 1", {"tau": 20 * ms})
DECAY = BP.with_equations(synapses="grad = delta_post*r_pre + k*w : 1 (batch mean)", parameters={"k": 0.1})


def run(circuit, *watched):
    network = circuit.network()
    network.add(*watched)
    network.run(120 * ms, namespace={})


def state_of(network):
    values = [layer.u[:] for layer in network.layers[1:]] + [layer.delta[:] for layer in network.layers[1:]]
    return np.concatenate(values + [synapses.w[:] for synapses in (*network.synapses, *network.biases)])


def feedforward(neuron, rule, optimiser=ADAM, kind=FeedforwardNetwork, **options):
    circuit = Circuit(signals="starting = int(t_in_timesteps % 50 == 0) : 1", seed=3)
    network = kind(circuit, [2, 5, 4, 3], neuron, rule, optimiser, batch=2, **WAVES, **options)
    run(circuit)
    return state_of(network)


def lags():
    circuit = Circuit()
    network = FeedforwardNetwork(circuit, [2, 4, 1], LEAKY.with_parameters(tau=5 * ms), DFA, activation="tanh", **WAVES)
    meter, voltage = LagMeter(network), StateMonitor(network.layers[1], "u", record=[0])
    run(circuit, voltage)
    return np.concatenate([np.ravel(list(meter.lags().values())), voltage.u[0]])


def memory(**options):
    circuit = Circuit(signals="starting = int(t_in_timesteps % 70 == 0) : 1", seed=1)
    network = MemoryNetwork(circuit, 2, [3, 2], [4, 2], FAST, **WAVES, **options)
    run(circuit)
    values = [layer.state(name)[:] for layer in network.memories for name in ("u", "u_im", "log_tau", "omega")]
    values += [synapses.state(name)[:] for synapses in network.synapses for name in ("w", "w_im")]
    return np.concatenate([*values, state_of(network.readout)])


def actor_critic():
    circuit = Circuit(signals="reward = (1 + sin(20*t/second))*Hz : Hz\nfailed = 0 : 1\nlive = 1 : 1")
    inputs = WAVES["input_equations"]
    agent = ActorCritic(circuit, 3, 2, FAST, hidden=[4], parameters={"tau_v": 1 * second}, input_equations=inputs)
    run(circuit)
    return np.concatenate([state_of(agent.actor), state_of(agent.critic), agent.agent.advantage[:]])


PARTS = {
    "spread": lambda: feedforward(ADAPTIVE.with_parameters(tau=Spread(40 * ms, 0.3)), FA, bias=True, start="settled"),
    "each layer": lambda: feedforward([SODIUM, LEAKY, FAST], DECAY, SGD, activation="tanh", start="unsettled"),
    "presynaptic": lambda: feedforward(PRESYNAPTIC.with_parameters(tau=Spread(20 * ms, 0.2)), BP),
    "own neuron": lambda: feedforward(SATURATING, DFA, loss=CROSS_ENTROPY, start="settled", name="mine"),
    "predictive coding": lambda: feedforward(FAST, PREDICTIVE_CODING.with_parameters(beta=0.01), weight_scale=0.5),
    "least control": lambda: feedforward(FAST, LEAST_CONTROL, bias=True),
    "hep": lambda: feedforward(FAST, HEP, kind=RecurrentNetwork, bias=True),
    "hep-real": lambda: feedforward(PRESYNAPTIC.with_parameters(tau=9 * ms), HEP_REAL, kind=RecurrentNetwork),
    "lags": lags,
    "memory": memory,
    "frozen memory": lambda: memory(learn_memory=False),
    "actor-critic": actor_critic,
}
