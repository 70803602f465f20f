"""The experiment of Ribeiro, Koyama and Saruwatari (ICASSP 2023), and its figures."""
