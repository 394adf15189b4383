\ A small flux model. No toxin may be made, so the reaction "detour" is blocked.
Maximize
 growth: 0 uptake + 0 oxygen + 0 glycolysis + 0 respiration + 0 fermentation + 0 detour + biomass
Subject To
 glucose: uptake - glycolysis - 0.2 biomass = 0
 pyruvate: 2 glycolysis - respiration - fermentation - detour = 0
 O2: oxygen - 3 respiration = 0
 ATP: 2 glycolysis + 14 respiration - 10 biomass - upkeep = 0
 toxin: detour <= 0
Bounds
 uptake <= 10
 oxygen <= 15
 glycolysis <= 100
 respiration <= 100
 fermentation <= 100
 detour <= 100
 biomass <= 100
 2 <= upkeep <= 100
End
