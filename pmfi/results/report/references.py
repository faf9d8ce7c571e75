"""The works that a report may cite."""

# By the words with which a sentence cites each.
_REFERENCES = {
    "Abadie and Imbens, 2006": "Abadie A, Imbens GW (2006). Large sample properties of matching "
    "estimators for average treatment effects. Econometrica 74(1), 235–267. "
    "doi:10.1111/j.1468-0262.2006.00655.x",
    "Abadie and Imbens, 2016": "Abadie A, Imbens GW (2016). Matching on the estimated propensity "
    "score. Econometrica 84(2), 781–807. doi:10.3982/ECTA11293",
    "Abril-Pla et al., 2023": "Abril-Pla O, Andreani V, Carroll C, et al. (2023). PyMC: a modern, "
    "and comprehensive probabilistic programming framework in Python. PeerJ Computer Science 9, "
    "e1516. doi:10.7717/peerj-cs.1516",
    "Barnard and Rubin, 1999": "Barnard J, Rubin DB (1999). Small-sample degrees of freedom with "
    "multiple imputation. Biometrika 86(4), 948–955. doi:10.1093/biomet/86.4.948",
    "Blake et al., 2020": "Blake HA, Leyrat C, Mansfield KE, et al. (2020). Estimating treatment "
    "effects with partially observed covariates using outcome regression with missing indicators. "
    "Biometrical Journal 62(2), 428–443. doi:10.1002/bimj.201900041",
    "Chernozhukov et al., 2018": "Chernozhukov V, Chetverikov D, Demirer M, et al. (2018). "
    "Double/debiased machine learning for treatment and structural parameters. The Econometrics "
    "Journal 21(1), C1–C68. doi:10.1111/ectj.12097",
    "Corder and Yang, 2020": "Corder N, Yang S (2020). Estimating average treatment effects "
    "utilizing fractional imputation when confounders are subject to missingness. Journal of "
    "Causal Inference 8(1), 249–271. doi:10.1515/jci-2019-0024",
    "Díaz Muñoz and van der Laan, 2012": "Díaz Muñoz I, van der Laan M (2012). Population "
    "intervention causal effects based on stochastic interventions. Biometrics 68(2), 541–549. "
    "doi:10.1111/j.1541-0420.2011.01685.x",
    "Hoffman and Gelman, 2014": "Hoffman MD, Gelman A (2014). The No-U-Turn sampler: adaptively "
    "setting path lengths in Hamiltonian Monte Carlo. Journal of Machine Learning Research 15, "
    "1593–1623.",
    "Kim, 2011": "Kim JK (2011). Parametric fractional imputation for missing data analysis. "
    "Biometrika 98(1), 119–132. doi:10.1093/biomet/asq073",
    "Li et al., 2018": "Li F, Morgan KL, Zaslavsky AM (2018). Balancing covariates via propensity "
    "score weighting. Journal of the American Statistical Association 113(521), 390–400. "
    "doi:10.1080/01621459.2016.1260466",
    "Lunceford and Davidian, 2004": "Lunceford JK, Davidian M (2004). Stratification and weighting "
    "via the propensity score in estimation of causal treatment effects: a comparative study. "
    "Statistics in Medicine 23(19), 2937–2960. doi:10.1002/sim.1903",
    "Ozenne et al., 2020": "Ozenne BMH, Scheike TH, Staerk L, Gerds TA (2020). On the estimation "
    "of average treatment effects with right-censored time to event outcome and competing risks. "
    "Biometrical Journal 62(3), 751–763. doi:10.1002/bimj.201800298",
    "Pedregosa et al., 2011": "Pedregosa F, Varoquaux G, Gramfort A, et al. (2011). Scikit-learn: "
    "machine learning in Python. Journal of Machine Learning Research 12, 2825–2830.",
    "Rao and Wu, 1988": "Rao JNK, Wu CFJ (1988). Resampling inference with complex survey data. "
    "Journal of the American Statistical Association 83(401), 231–241. "
    "doi:10.1080/01621459.1988.10478591",
    "Robins, 1986": "Robins J (1986). A new approach to causal inference in mortality studies with "
    "a sustained exposure period—application to control of the healthy worker survivor effect. "
    "Mathematical Modelling 7(9–12), 1393–1512. doi:10.1016/0270-0255(86)90088-6",
    "Robins et al., 1994": "Robins JM, Rotnitzky A, Zhao LP (1994). Estimation of regression "
    "coefficients when some regressors are not always observed. Journal of the American "
    "Statistical Association 89(427), 846–866. doi:10.1080/01621459.1994.10476818",
    "Robins et al., 2000": "Robins JM, Hernán MA, Brumback B (2000). Marginal structural models "
    "and causal inference in epidemiology. Epidemiology 11(5), 550–560. "
    "doi:10.1097/00001648-200009000-00011",
    "Robins and Wang, 2000": "Robins JM, Wang N (2000). Inference for imputation estimators. "
    "Biometrika 87(1), 113–124. doi:10.1093/biomet/87.1.113",
    "Rubin, 1987": "Rubin DB (1987). Multiple Imputation for Nonresponse in Surveys. Wiley, New "
    "York. doi:10.1002/9780470316696",
    "Stefanski and Boos, 2002": "Stefanski LA, Boos DD (2002). The calculus of M-estimation. The "
    "American Statistician 56(1), 29–38. doi:10.1198/000313002753631330",
    "van der Laan and Rubin, 2006": "van der Laan MJ, Rubin D (2006). Targeted maximum likelihood "
    "learning. The International Journal of Biostatistics 2(1), Article 11. "
    "doi:10.2202/1557-4679.1043",
    "VanderWeele and Ding, 2017": "VanderWeele TJ, Ding P (2017). Sensitivity analysis in "
    "observational research: introducing the E-value. Annals of Internal Medicine 167(4), 268–274. "
    "doi:10.7326/M16-2607",
    "von Elm et al., 2007": "von Elm E, Altman DG, Egger M, et al. (2007). The Strengthening the "
    "Reporting of Observational Studies in Epidemiology (STROBE) statement: guidelines for "
    "reporting observational studies. PLoS Medicine 4(10), e296. doi:10.1371/journal.pmed.0040296",
    "Wood and Fasiolo, 2017": "Wood SN, Fasiolo M (2017). A generalized Fellner-Schall method for "
    "smoothing parameter optimization with application to Tweedie location, scale and shape "
    "models. Biometrics 73(4), 1071–1081. doi:10.1111/biom.12666",
}


def list_cited(text: str) -> list[str]:
    """The references that some text cites, in alphabetical order."""
    return [reference for citation, reference in _REFERENCES.items() if citation in text]
