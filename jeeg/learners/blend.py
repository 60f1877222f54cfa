# SHIM: delete this module; jeeg.compat then provides the name for pickles.
from jeeg import compat
from jeeg.learners.ensemble_decoder import MEMBERS_FILE, read_members_file

INDEX = MEMBERS_FILE  # SHIM
read_index = read_members_file  # SHIM
__getattr__ = compat.names_of("learners.blend")
