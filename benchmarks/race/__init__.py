"""Races strme-kron against AdamW, Muon and SOAP on transformers, ResNets and fine-tuning."""
