"""``nudge-gym list``."""

from nudge_gym.cli.arguments import AsJson
from nudge_gym.cli.output import print_json, print_table


def list_command(as_json: AsJson = False) -> None:
    """Show the tasks, the inner learners and the rival methods."""
    from gymnasium.envs.registration import load_env_creator

    from nudge_gym.agents.agent import LEARNERS
    from nudge_gym.agents.methods import METHODS
    from nudge_gym.envs import ENTRY_POINTS

    creators = {name: load_env_creator(f"nudge_gym.envs.{home}") for name, home in ENTRY_POINTS.items()}
    tasks = {name: (creator.__doc__ or "").partition("\n")[0] for name, creator in creators.items()}
    rivals = {name: method.source for name, method in METHODS.items()}
    if as_json:
        print_json({"tasks": tasks, "learners": list(LEARNERS), "rivals": rivals})
        return
    print_table("Tasks", ["id", "what it is"], tasks.items())
    print_table("Inner learners, for train --inner", ["name"], ([name] for name in LEARNERS))
    print_table("Rivals, for compare --method", ["name", "source"], rivals.items())
