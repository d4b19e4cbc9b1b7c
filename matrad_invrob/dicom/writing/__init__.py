"""A plan as a DICOM study: the CT, the structures, the dose and the plan."""
