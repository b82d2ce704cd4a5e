"""Wang, Guo and Xu 2020: a fused indicator, its VMD trend and a relevance vector machine."""
