"""The tasks. Importing this package registers them with Gymnasium."""

import gymnasium

from nudge_gym.envs.vector_fallback import allow_wrappers

ENTRY_POINTS = {
    "AccessControl-v0": "access_control:AccessControlEnv",
    "Tracking-v0": "tracking:TrackingEnv",
    "BertsekasT1-v0": "bertsekas:BertsekasT1Env",
    "BertsekasT2-v0": "bertsekas:BertsekasT2Env",
    "RiverSwim-v0": "river_swim:RiverSwimEnv",
    "Maintenance-v0": "maintenance:MaintenanceEnv",
    "Inventory-v0": "inventory:InventoryEnv",
    "Queue-v0": "routing_queue:QueueEnv",
    "RandomSMDP-v0": "random_smdp:RandomSMDPEnv",
    "MachineWear-v0": "wear:MachineWearEnv",
    "TabularSMDP-v0": "tabular:TabularEnv",
    "LostSales-v0": "lost_sales:LostSalesEnv",
    "CrissCross-v0": "criss_cross:CrissCrossEnv",
    "ReentrantLine-v0": "reentrant_line:ReentrantLineEnv",
    "Perishable-v0": "perishable:PerishableEnv",
    "DualSourcing-v0": "dual_sourcing:DualSourcingEnv",
    "RandomLeadTimes-v0": "random_lead_times:RandomLeadTimesEnv",
    "Fleet-v0": "fleet:FleetEnv",
    "SerialSupply-v0": "serial_supply:SerialSupplyEnv",
    "NModel-v0": "n_model:NModelEnv",
    "BinPacking-v0": "bin_packing:BinPackingEnv",
    "Battery-v0": "battery:BatteryEnv",
    "Depot-v0": "depot:DepotEnv",
    "RestlessBandit-v0": "restless_bandit:RestlessBanditEnv",
    "Autoscaling-v0": "autoscaling:AutoscalingEnv",
    "ShiftingDemand-v0": "shifting_demand:ShiftingDemandEnv",
    "Process-v0": "process:ProcessEnv",
}

__all__: list[str] = []

for _id, _entry_point in ENTRY_POINTS.items():
    if _id == "BinPacking-v0" and _id in gymnasium.registry:  # OR-Gym's task of that name keeps it.
        continue
    _vector = None if _id == "MachineWear-v0" else f"{__name__}.vector:{_id}"
    gymnasium.register(_id, entry_point=f"{__name__}.{_entry_point}", vector_entry_point=_vector)
    allow_wrappers(gymnasium.spec(_id))
