"""The two tasks of ``peers.py`` for DynaPlex: its own lost sales, and our statement of perishable stock."""

from dataclasses import dataclass
from typing import Final

import dynaplex
from dynaplex import modelling
from dynaplex.modelling import HorizonType, StateCategory, TrajectoryContext
from dynaplex.models import lost_sales

SHELF_LIFE, MAX_ORDER, PENALTY, BEST_LEVEL = 5, 14, 100.0, 14


@dataclass(slots=True)
class Shelf:
    due: int
    order: int
    by_age: list[int]
    category: StateCategory


@dynaplex.mdp
@dynaplex.const_dataclass(slots=True)
class Perishable:
    demand: modelling.AliasSampler
    shelf_life: int = SHELF_LIFE
    penalty: float = PENALTY
    num_actions: int = MAX_ORDER + 1
    horizon_type: HorizonType = HorizonType.INFINITE

    def get_initial_state(self, context: TrajectoryContext) -> Shelf:
        return Shelf(0, 0, [0] * self.shelf_life, StateCategory.AWAIT_ACTION)

    def modify_state_with_action(self, state: Shelf, context: TrajectoryContext, action: int) -> None:
        state.order = action
        state.category = StateCategory.AWAIT_EVENT

    def modify_state_with_event(self, state: Shelf, context: TrajectoryContext) -> None:
        unmet = self.demand.sample(context.rng)
        younger = state.due
        for age in range(self.shelf_life):
            sold = min(state.by_age[age], unmet)
            unmet -= sold
            left = state.by_age[age] - sold
            state.by_age[age] = younger
            younger = left
        state.due = state.order
        state.order = 0
        context.cumulative_cost += self.penalty * (unmet + younger)
        context.time_elapsed += 1
        state.category = StateCategory.AWAIT_ACTION

    def write_action_validity(self, state: Shelf, valid: modelling.Validity) -> None:
        for order in range(self.num_actions):
            valid.set(order, True)


@dynaplex.policy
@dynaplex.const_dataclass(slots=True)
class OrderUpTo:
    mdp: Perishable
    level: int = BEST_LEVEL

    def get_action(self, state: Shelf) -> int:
        position = state.due
        for units in state.by_age:
            position += units
        return max(self.level - position, 0)


@dynaplex.featurizer
@dataclass(slots=True)
class ShelfFeatures(dynaplex.Featurizer):
    mdp: Final[Perishable]
    inputs: Final[dynaplex.GlobalStateWriter]

    def write_features(self, state: Shelf) -> None:
        self.inputs.append(float(state.due))
        for units in state.by_age:
            self.inputs.append(float(units))


def stated(name):
    """The model, its best base stock, and its features."""
    if name == "Lost sales":
        model = lost_sales.LostSalesMDP(19.0, 1.0, 10, modelling.DiscreteDist.poisson(5.0))
        return model, lost_sales.BaseStockPolicy(model, 60), lost_sales.LostSalesFeaturizer
    model = Perishable(modelling.DiscreteDist.poisson(4.0).alias_sampler())
    return model, OrderUpTo(model), ShelfFeatures
