"""SE-Sync (Rosen, Carlone, Bandeira and Leonard 2019): provably optimal poses under isotropic
noise. Start at staircase.py."""
