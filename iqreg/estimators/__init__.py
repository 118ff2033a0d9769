"""How KS-IQR and the adaptive estimator set up, tune and finish a problem."""
