"""DICOM in and out, through pydicom: a patient from a folder, and a plan into one."""
