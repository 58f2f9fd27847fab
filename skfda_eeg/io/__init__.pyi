from ._bids import read_bids as read_bids
from ._frame import from_frame as from_frame
from ._mne import from_mne as from_mne
from ._positions import set_positions as set_positions
from ._recordings import read_recordings as read_recordings
from ._table import read_table as read_table
