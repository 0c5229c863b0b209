Editing FIF files
-----------------

The time of an edit, as a multiple of the time to copy the file and sync it to the disk.
The file is a simulated recording of 307 channels in buffers of one second, and both
trigger utilities change every buffer. Times are medians of seven runs, taken in turns
on two shared AMD EPYC cores, without Python's start. Memory is the peak that
``tracemalloc`` reports.

======================  ===========  ============  =============  ==============
Edit                    Time, 50 MB  Time, 500 MB  Memory, 50 MB  Memory, 500 MB
======================  ===========  ============  =============  ==============
``mark_bad_channels``   1.6          1.0           1.1 MB         1.2 MB
``fix_mag_coil_types``  1.6          1.1           1.2 MB         1.3 MB
``rename_channels``     1.5          1.0           1.1 MB         1.2 MB
``anonymize``           1.5          1.0           1.1 MB         1.2 MB
``add_triggers``        1.4          1.0           1.2 MB         1.7 MB
``fix_stim14``          1.7          1.2           1.8 MB         2.0 MB
MNE's read and save     3.8          2.4           9.2 MB         9.3 MB
======================  ===========  ============  =============  ==============

Samples pass through in pieces of 1 MiB, and only an index of the tags is held, at a few
hundred bytes a tag. With buffers of 50 ms (``--buffer 0.05``), the edits of the 500 MB
file take at most 1.4 times the copy, and 4.1 MB.

Reading the channels takes some tens of milliseconds, so a file of a few megabytes takes
more than twice as long as its copy. So does a ``.fif.gz`` file, which must be unpacked
and packed again.

.. code-block:: console

   $ python benchmarks/fif_edits.py --repeats 7
