"""Wang et al. 2024: SOH from one cycle, pretrained by masking."""
