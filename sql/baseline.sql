-- Baseline covariates in long form: one row for each stay and covariate that it has.
WITH item (itemid, covariate, upper_limit) AS (
    VALUES (50868, 'anion_gap', 10000),
           (50882, 'bicarbonate', 10000),
           (50912, 'creatinine', 150),
           (50806, 'chloride', 10000),   (50902, 'chloride', 10000),
           (50809, 'glucose', 10000),    (50931, 'glucose', 10000),
           (50810, 'hematocrit', 100),  (51221, 'hematocrit', 100),
           (50811, 'hemoglobin', 50),   (51222, 'hemoglobin', 50),
           (51265, 'platelets', 10000),
           (50822, 'potassium', 30),     (50971, 'potassium', 30),
           (51275, 'ptt', 150),
           (51237, 'inr', 50),
           (51274, 'pt', 150),
           (50824, 'sodium', 200),       (50983, 'sodium', 200),
           (51006, 'bun', 300),
           (51300, 'wbc', 1000), (51301, 'wbc', 1000)
),
person AS (
    SELECT icustay_id, gender,
           CAST(EXTRACT(EPOCH FROM outtime - intime) AS DOUBLE PRECISION) / 86400 AS discharge_time,
           FLOOR(CAST(EXTRACT(EPOCH FROM intime - dob) AS DOUBLE PRECISION) / 86400 / 365.242 + 0.5) AS age
    FROM icustays
    JOIN patients ON patients.subject_id = icustays.subject_id
)
-- PERCENTILE_DISC gives the lower median.
SELECT icustay_id, covariate,
       PERCENTILE_DISC(0.5) WITHIN GROUP (ORDER BY CAST(valuenum AS DOUBLE PRECISION)) AS value
FROM labevents AS lab
JOIN item ON item.itemid = lab.itemid
JOIN icustays AS stay ON stay.subject_id = lab.subject_id AND stay.hadm_id = lab.hadm_id
WHERE valuenum > 0 AND valuenum <= upper_limit
  AND charttime BETWEEN intime - INTERVAL '6 hours' AND intime + INTERVAL '24 hours'
GROUP BY icustay_id, covariate
UNION ALL
SELECT icustay_id, 'male', CASE gender WHEN 'M' THEN 1 WHEN 'F' THEN 0 END FROM person
UNION ALL
-- MIMIC moves the births of patients over 89 back to 300 years. Their median age is 91.4.
SELECT icustay_id, 'age', CASE WHEN age > 150 AND NOT options.keep_masked_ages THEN 91.4 ELSE age END
FROM person CROSS JOIN options
UNION ALL
SELECT icustay_id, 'discharge_time', discharge_time FROM person
ORDER BY 1, 2
