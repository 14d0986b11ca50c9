"""From a plan to records on disk: in this process, in local workers or through a launcher."""
