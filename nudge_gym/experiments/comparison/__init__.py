"""Methods × settings × seeds on any tasks, tuned on other seeds than those reported."""
