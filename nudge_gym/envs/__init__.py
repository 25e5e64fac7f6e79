"""The tasks. Importing this package registers them with Gymnasium."""

import gymnasium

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
}

__all__: list[str] = []

for _id, _entry_point in ENTRY_POINTS.items():
    gymnasium.register(_id, entry_point=f"{__name__}.{_entry_point}")
